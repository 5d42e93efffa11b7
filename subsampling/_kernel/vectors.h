/* Vectors as wide as the target's registers, and elementary functions of them. */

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

/* Four values of one row, on any target. */
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));
#define QUAD(pointer) (*(Quad *)(pointer))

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

/* e^x - 1 for |x| up to log(2) / 2. */
INLINE Vector small_expm1(Vector x) {
  Vector terms[13];
  double factorial = 1;
  UNROLLED for (int n = 0; n < 13; n++) terms[n] = broadcast(1 / (factorial *= n + 1));
  return x * polynomial(terms, 13, x);
}

/* e^x for x clipped to [-700, 300], where its square is still finite. NaN stays NaN. */
INLINE Vector clipped_exp(Vector x) {
  x = pick((Bits)(x > 300.0), broadcast(300.0), pick((Bits)(x < -700.0), broadcast(-700.0), x));
  /* Adding 1.5 * 2^52 rounds to a whole number k, and leaves k in the low bits. */
  Vector rounded = x * 1.4426950408889634 + 0x1.8p52, k = rounded - 0x1.8p52;
  /* log 2 comes in two parts, so that k times the first is exact. */
  Vector rest = x - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33;
  return (1.0 + small_expm1(rest)) * (Vector)((((Bits)rounded + 1023) & 2047) << 52);
}

/* The same, but 0 below the clip. */
INLINE Vector vanishing_exp(Vector x) {
  return pick((Bits)(x < -700.0), broadcast(0.0), clipped_exp(x));
}

/* log(1 + x) for x in [-1/2, 1], as 2 atanh(x / (2 + x)). */
INLINE Vector small_log1p(Vector x) {
  Vector z = x / (2.0 + x), terms[16];
  UNROLLED for (int n = 0; n < 16; n++) terms[n] = broadcast(2.0 / (2 * n + 1));
  return polynomial(terms, 16, z * z) * z;
}

/* log x for a positive, normal x, from x = 2^k m with m in [3/4, 3/2). */
INLINE Vector logarithm(Vector x) {
  typedef uint64_t Unsigned __attribute__((vector_size(8 * LANES)));
  Unsigned biased = ((Unsigned)x + (1ull << 51)) >> 52;
  Vector m = (Vector)((Unsigned)x - ((biased - 1023) << 52));
  Vector k = (Vector)(biased | (Unsigned)broadcast(0x1p52)) - (0x1p52 + 1023);
  return k * 0x1.62e42fefa39efp-1 + small_log1p(m - 1.0);
}

/* The normal tail beyond z >= 0, over the density there. Times z + 5 it is a smooth function of
   (z - 5) / (z + 5), and this polynomial interpolates that at Chebyshev's points of [-1, 1]. */
INLINE Vector mills_ratio(Vector z) {
  static const double coefficients[24] = {
      1.9280810471531575,     -1.66786659518896,       1.2415470615738775,
      -0.7859110755465564,    0.4136447157321585,      -0.17325473408686237,
      0.05212550242204108,    -0.007503282824110726,   -0.001999962068763271,
      0.0013658591836822514,  -0.00014883252059344195, -0.00012473575030704645,
      4.181267401102617e-05,  9.975019887056757e-06,   -6.940506858753617e-06,
      -8.364769829556147e-07, 1.0865133209531655e-06,  9.714014063737079e-08,
      -1.68950785887896e-07,  -1.7716963082707206e-08, 2.3233082810138598e-08,
      3.314020668505498e-09,  -1.9658975117286336e-09, -3.557387269023187e-10};
  Vector inverse = 1.0 / (z + 5.0), terms[24];
  UNROLLED for (int n = 0; n < 24; n++) terms[n] = broadcast(coefficients[n]);
  return polynomial(terms, 24, (z - 5.0) * inverse) * inverse;
}
