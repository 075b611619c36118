// A SAM model with independent observations and random-walk recruitment, at given parameters.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(M);
  DATA_MATRIX(stepCovariance);
  DATA_VECTOR(processSd);
  DATA_IVECTOR(state);  // the F state of each age
  DATA_VECTOR(observed);
  DATA_VECTOR_INDICATOR(keep, observed);
  DATA_IVECTOR(year);
  DATA_IVECTOR(age);
  DATA_IVECTOR(isCatch);
  DATA_IVECTOR(gap);  // the place among the missing values, or -1
  DATA_VECTOR(offset);
  DATA_VECTOR(timing);
  DATA_VECTOR(sd);
  PARAMETER(unused);
  PARAMETER_MATRIX(logN);
  PARAMETER_MATRIX(logF);
  PARAMETER_VECTOR(missing);

  int Y = M.rows(), A = M.cols();
  Type nll = unused * unused, zero = 0, wide = 10;
  matrix<Type> Z = M;
  for (int y = 0; y < Y; y++)
    for (int a = 0; a < A; a++) Z(y, a) += exp(logF(y, state(a)));
  for (int a = 0; a < A; a++) nll -= dnorm(logN(0, a), zero, wide, true);
  for (int k = 0; k < logF.cols(); k++) nll -= dnorm(logF(0, k), zero, wide, true);
  for (int i = 0; i < missing.size(); i++) nll -= dnorm(missing(i), zero, wide, true);
  density::MVNORM_t<Type> step(stepCovariance);
  for (int y = 1; y < Y; y++) {
    nll += step(vector<Type>(logF.row(y) - logF.row(y - 1)));
    for (int a = 0; a < A; a++) {
      Type mean = a ? logN(y - 1, a - 1) - Z(y - 1, a - 1) : logN(y - 1, 0);
      if (a == A - 1) mean = logspace_add(mean, logN(y - 1, a) - Z(y - 1, a));
      nll -= dnorm(logN(y, a), mean, processSd(a), true);
    }
  }
  for (int i = 0; i < observed.size(); i++) {
    int y = year(i), a = age(i);
    Type seen = isCatch(i) ? logF(y, state(a)) + log((1 - exp(-Z(y, a))) / Z(y, a)) : -timing(i) * Z(y, a);
    nll -= keep(i) * dnorm(gap(i) < 0 ? observed(i) : missing(gap(i)), offset(i) + logN(y, a) + seen, sd(i), true);
  }
  return nll;
}
