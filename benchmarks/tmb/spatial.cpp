// Counts over a field with a dense covariance. theta holds two coefficients, the decay and the log sd.
#include <TMB.hpp>
using namespace density;
template <class Type> Type objective_function<Type>::operator()() {
  PARAMETER_VECTOR(theta);
  PARAMETER_VECTOR(u);
  DATA_MATRIX(distance);
  DATA_MATRIX(covariates);
  DATA_VECTOR(y);
  int n = y.size();
  matrix<Type> covariance(n, n);
  for (int i = 0; i < n; i++)
    for (int j = 0; j <= i; j++) covariance(i, j) = covariance(j, i) = exp(-theta(2) * distance(i, j));
  vector<Type> b = theta.head(2), linear = covariates * b + exp(theta(3)) * u, mean = exp(linear);
  return MVNORM(covariance)(u) - dpois(y, mean, true).sum();
}
