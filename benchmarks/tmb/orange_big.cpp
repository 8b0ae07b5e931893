// Logistic growth with an effect of each tree. theta holds three shifts of the curve, and the logs of the two sds.
#include <TMB.hpp>
using namespace density;
template <class Type> Type objective_function<Type>::operator()() {
  PARAMETER_VECTOR(theta);
  PARAMETER_VECTOR(u);
  DATA_IVECTOR(tree);
  DATA_VECTOR(day);
  DATA_VECTOR(y);
  Type total = -dnorm(u, Type(0), exp(theta(4)), true).sum(), sd = exp(theta(3));
  for (int i = 0; i < y.size(); i++) {
    Type size = (192 + theta(0) + u(tree(i))) / (1 + exp(-(day(i) - 726 - theta(1)) / (356 + theta(2))));
    total -= dnorm(y(i), size, sd, true);
  }
  return total;
}
