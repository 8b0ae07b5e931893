// Counts on a grid of four axes, along each of which the field is AR(1). theta is the atanh of that correlation.
#include <TMB.hpp>
using namespace density;
template <class Type> Type objective_function<Type>::operator()() {
  PARAMETER_VECTOR(theta);
  PARAMETER_VECTOR(u);
  DATA_VECTOR(y);
  array<Type> field(8, 8, 8, 8);
  for (int i = 0; i < u.size(); i++) field(i) = u(i);
  Type phi = tanh(theta(0));
  vector<Type> mean = exp(u);
  return AR1(phi, AR1(phi, AR1(phi, AR1(phi))))(field) - dpois(y, mean, true).sum();
}
