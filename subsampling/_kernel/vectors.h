/* Vectors as wide as the target's registers, and the links computed on them. */

#include <stdint.h>
#include <string.h>

/* TALL by WIDE Gram sums stay in registers. A product keeps OUTPUTS results for each of DEPTH
   vectors of rows there. AVX-512 has 32 registers, the others 16; and it comes with a larger
   second-level cache, for tiles of more rows. */
#if defined(__AVX512F__)
enum { LANES = 8, TALL = 5, WIDE = 5, OUTPUTS = 4, DEPTH = 4, MOST_ROWS = 512 };
#elif defined(__AVX2__)
enum { LANES = 4, TALL = 4, WIDE = 3, OUTPUTS = 4, DEPTH = 2, MOST_ROWS = 256 };
#else
enum { LANES = 2, TALL = 4, WIDE = 2, OUTPUTS = 4, DEPTH = 2, MOST_ROWS = 256 };
#endif

typedef double Vector __attribute__((vector_size(8 * LANES), may_alias, aligned(8)));
typedef int64_t Bits __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 32")
#define AT(pointer) (*(Vector *)(pointer))

INLINE Vector broadcast(double value) { return value - (Vector){0}; }

INLINE Vector pick(Bits mask, Vector yes, Vector no) {
  return (Vector)((mask & (Bits)yes) | (~mask & (Bits)no));
}

INLINE double sum_lanes(Vector v) {
  typedef double Pair __attribute__((vector_size(16)));
  Pair pairs[LANES / 2];
  memcpy(pairs, &v, sizeof v);
  UNROLLED for (int half = LANES / 4; half; half /= 2) {
    UNROLLED for (int k = 0; k < half; k++) pairs[k] += pairs[k + half];
  }
  return pairs[0][0] + pairs[0][1];
}

/* A polynomial of `count` terms, the constant first. Terms are joined in pairs, and those again
   (Estrin's scheme), so that few products wait for each other. */
INLINE Vector polynomial(Vector *terms, int count, Vector x) {
  UNROLLED for (int gap = 1; gap < 32; gap *= 2, x *= x) {
    UNROLLED for (int n = 0; n + gap < count; n += 2 * gap) terms[n] += terms[n + gap] * x;
  }
  return terms[0];
}

/* e^x for x clipped to [-700, 300], where its square is still finite. NaN stays NaN. */
INLINE Vector clipped_exp(Vector x) {
  x = pick((Bits)(x > 300.0), broadcast(300.0), pick((Bits)(x < -700.0), broadcast(-700.0), x));
  /* Adding 1.5 * 2^52 rounds to a whole number k, and leaves k in the low bits. */
  Vector rounded = x * 1.4426950408889634 + 0x1.8p52, k = rounded - 0x1.8p52;
  /* log 2 comes in two parts, so that k times the first is exact. */
  Vector rest = x - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33, terms[13];
  double factorial = 1;
  UNROLLED for (int n = 0; n < 13; n++) terms[n] = broadcast(1 / (factorial *= n + 1));
  Vector series = 1.0 + rest * polynomial(terms, 13, rest);
  return series * (Vector)((((Bits)rounded + 1023) & 2047) << 52);
}

/* log(1 + x) for x in [0, 1], as 2 atanh(x / (2 + x)). */
INLINE Vector small_log1p(Vector x) {
  Vector z = x / (2.0 + x), terms[16];
  UNROLLED for (int n = 0; n < 16; n++) terms[n] = broadcast(2.0 / (2 * n + 1));
  return polynomial(terms, 16, z * z) * z;
}

enum { IDENTITY, LOGIT, LOG, CHECK, LINKS };

/* columns.py says what these mean. */
typedef struct {
  int code;
  double power, quantile, slack;
} Link;

typedef struct {
  Vector u, h, value;
} Scored;

/* The score, the expected curvature and the loss. */
INLINE Scored score(Link link, Vector y, Vector eta) {
  double power = link.power;
  if (link.code == CHECK) {
    Vector u =
        pick((Bits)(y - eta < -link.slack), broadcast(link.quantile - 1), broadcast(link.quantile));
    return (Scored){u, broadcast(1.0), (y - eta) * u};
  }
  if (link.code == IDENTITY)
    return (Scored){y - eta, broadcast(1.0), 0.5 * (y - eta) * (y - eta)};
  if (link.code == LOGIT) {
    Bits is_positive = (Bits)(eta > 0.0);
    Vector odds = clipped_exp(pick(is_positive, -eta, eta)), likely = 1.0 / (1.0 + odds);
    Vector unlikely = odds * likely;
    return (Scored){pick(is_positive, y - 1.0 + unlikely, y - unlikely), unlikely * likely,
                    small_log1p(odds) + pick(is_positive, 1.0 - y, -y) * eta};
  }
  Vector first = power == 1 ? broadcast(1.0) : clipped_exp((1 - power) * eta);
  Vector second = power == 2 ? broadcast(1.0) : clipped_exp((2 - power) * eta);
  Vector gain = eta, cost = eta;
  if (power != 1)
    gain = first * (1 / (1 - power));
  if (power != 2)
    cost = second * (1 / (2 - power));
  return (Scored){y * first - second, second, cost - y * gain};
}
