/* The losses that the kernel knows: the score u, the expected curvature h and the value. */

#include <float.h>
#include <math.h>

#include "vectors.h"

enum { IDENTITY, LOGIT, LOG, CHECK, PROBIT, CLOGLOG, LOGLOG, NEGATIVE_BINOMIAL, POWER, LINKS };

/* columns.py says what these mean. */
typedef struct {
  int code;
  double power, quantile, slack, alpha, exponent;
} Link;

typedef struct {
  Vector u, h, value;
} Scored;

INLINE Scored check_loss(Link link, Vector residual) {
  Bits is_below = (Bits)(residual < -link.slack);
  Vector u = pick(is_below, broadcast(link.quantile - 1), broadcast(link.quantile));
  return (Scored){u, broadcast(1.0), residual * u};
}

INLINE Scored logit(Vector y, Vector eta) {
  Bits is_positive = (Bits)(eta > 0.0);
  Vector odds = clipped_exp(pick(is_positive, -eta, eta)), likely = 1.0 / (1.0 + odds);
  Vector unlikely = odds * likely;
  return (Scored){pick(is_positive, y - 1.0 + unlikely, y - unlikely), unlikely * likely,
                  small_log1p(odds) + pick(is_positive, 1.0 - y, -y) * eta};
}

INLINE Scored power_variance(double power, Vector y, Vector eta) {
  Vector first = power == 1 ? broadcast(1.0) : clipped_exp((1 - power) * eta);
  Vector second = power == 2 ? broadcast(1.0) : clipped_exp((2 - power) * eta);
  Vector gain = eta, cost = eta;
  if (power != 1)
    gain = first * (1 / (1 - power));
  if (power != 2)
    cost = second * (1 / (2 - power));
  return (Scored){y * first - second, second, cost - y * gain};
}

/* The log link's loss at log mu, and the chain rule. */
INLINE Scored power_link(Link link, Vector y, Vector eta) {
  Bits is_valid = (Bits)(eta >= DBL_MIN) & (Bits)(eta <= DBL_MAX);
  Vector exponent = pick(is_valid, broadcast(link.exponent), broadcast(NAN));
  Vector log_mu = exponent * logarithm(eta), rate = exponent / eta;
  Scored found = power_variance(link.power, y, log_mu);
  return (Scored){found.u * rate, found.h * rate * rate, found.value};
}

INLINE Scored negative_binomial(double alpha, Vector y, Vector eta) {
  /* The logit of no success gives -share and log(1 + alpha mu). */
  Scored part = logit(broadcast(0.0), eta + logarithm(broadcast(alpha)));
  double size = 1 / alpha;
  return (Scored){y + (y + size) * part.u, -size * part.u, (y + size) * part.value - y * eta};
}

/* One of a binomial's two outcomes: its share of the trials, the log of its probability, and the
   size of that log's derivative. */
typedef struct {
  Vector share, log, rate;
} Outcome;

INLINE Scored binomial(Outcome success, Outcome failure) {
  return (Scored){success.share * success.rate - failure.share * failure.rate,
                  success.rate * failure.rate,
                  -success.share * success.log - failure.share * failure.log};
}

INLINE Scored probit(Vector y, Vector eta) {
  const double log_root_two_pi = 0.9189385332046728;
  Bits is_positive = (Bits)(eta > 0.0);
  Vector z = pick(is_positive, eta, -eta), log_density = -0.5 * z * z - log_root_two_pi;
  Vector ratio = mills_ratio(z), density = clipped_exp(log_density), tail = density * ratio;
  Outcome likely = {pick(is_positive, y, 1.0 - y), small_log1p(-tail), density / (1.0 - tail)};
  Outcome unlikely = {pick(is_positive, 1.0 - y, y), log_density + logarithm(ratio), 1.0 / ratio};
  Scored found = binomial(likely, unlikely);
  return (Scored){pick(is_positive, found.u, -found.u), found.h, found.value};
}

INLINE Scored cloglog(Vector successes, Vector failures, Vector eta) {
  Vector hazard = clipped_exp(eta), zero = broadcast(0.0);
  Vector survival = vanishing_exp(-hazard);
  Vector mu = pick((Bits)(hazard < 0.34), -small_expm1(-hazard), 1.0 - survival);
  /* What the clip took off is added back. */
  Vector log_mu = logarithm(mu) + pick((Bits)(eta < -700.0), eta + 700.0, zero);
  return binomial((Outcome){successes, log_mu, hazard * survival / mu},
                  (Outcome){failures, -hazard, hazard});
}

INLINE Scored score(Link link, Vector y, Vector eta) {
  switch (link.code) {
  case IDENTITY:
    return (Scored){y - eta, broadcast(1.0), 0.5 * (y - eta) * (y - eta)};
  case LOGIT:
    return logit(y, eta);
  case LOG:
    return power_variance(link.power, y, eta);
  case POWER:
    return power_link(link, y, eta);
  case CHECK:
    return check_loss(link, y - eta);
  case PROBIT:
    return probit(y, eta);
  case CLOGLOG:
    return cloglog(y, 1.0 - y, eta);
  case LOGLOG: {
    Scored mirrored = cloglog(1.0 - y, y, -eta);
    return (Scored){-mirrored.u, mirrored.h, mirrored.value};
  }
  default:
    return negative_binomial(link.alpha, y, eta);
  }
}
