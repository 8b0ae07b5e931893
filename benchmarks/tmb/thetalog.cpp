// A theta-logistic population, seen with error. theta holds the logs of r, the exponent, K and the two variances.
#include <TMB.hpp>
using namespace density;
template <class Type> Type objective_function<Type>::operator()() {
  PARAMETER_VECTOR(theta);
  PARAMETER_VECTOR(u);
  DATA_VECTOR(y);
  Type total = -dnorm(y, u, exp(theta(4) / 2), true).sum();
  for (int t = 1; t < u.size(); t++) {
    Type growth = exp(theta(0)) * (1 - exp(exp(theta(1)) * (u(t - 1) - theta(2))));
    total -= dnorm(u(t), u(t - 1) + growth, exp(theta(3) / 2), true);
  }
  return total;
}
