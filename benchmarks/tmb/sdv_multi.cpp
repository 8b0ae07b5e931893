// Three series whose log variances are AR(1). theta holds three each of correlations, log sds, means and loadings.
#include <TMB.hpp>
using namespace density;
template <class Type> Type objective_function<Type>::operator()() {
  PARAMETER_VECTOR(theta);
  PARAMETER_VECTOR(u);
  DATA_MATRIX(y);
  int n = y.rows();
  matrix<Type> root(3, 3);
  root << 1, 0, 0, theta(9), 1, 0, theta(10), theta(11), 1;
  Type total = 0;
  for (int k = 0; k < 3; k++) {
    root.row(k) /= sqrt(root.row(k).squaredNorm());
    Type kept = theta(k), sd = exp(theta(3 + k));
    total -= dnorm(u(k), Type(0), sd / sqrt(1 - kept * kept), true);
    for (int t = 1; t < n; t++) total -= dnorm(u(3 * t + k), kept * u(3 * t - 3 + k), sd, true);
  }
  MVNORM_t<Type> together(root * root.transpose());
  for (int t = 0; t < n; t++) {
    vector<Type> logs = (theta.segment(6, 3) + u.segment(3 * t, 3)) / Type(2), seen = y.row(t);
    total += together(seen / exp(logs)) + logs.sum();
  }
  return total;
}
