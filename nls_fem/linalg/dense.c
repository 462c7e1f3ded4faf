/* A real matrix of points x modes times complex vectors, and the sweeps of a split step with it.
 * forward/sweeps.py has the same sweeps in NumPy, with their formulas.
 * Complex numbers are pairs of reals, as NumPy's are.
 */
#include <math.h>

#include "vectors.h"

typedef void gemm_t(char *, char *, int *, int *, int *, float *, const float *, int *,
                    const float *, int *, float *, float *, int *);

/* Dense if `axes` is 0. Else some columns of a Kronecker product of one table for each axis. */
typedef struct {
  int points, modes, axes;
  const int16_t *entries; /* row-major */
  const float *scales;    /* of the rows */
  const int *sizes;       /* each table's modes, and then each table's points */
  const int *columns;     /* the place of each mode among all products */
  const float *tables;    /* each as modes x points, and then each transposed */
  float *work;            /* two halves of `room` numbers */
  int room;
  gemm_t *gemm;
} Matrix;

/* A dense row is read in groups of 16 entries, as 8 words of two. The coefficients of a group are
 * four vectors: the real and the imaginary parts of its even modes, and then those of its odd ones.
 * A row has `room` entries. */
#define GROUP 16
#define PLACE(j) (2 * ((j) - (j) % GROUP) + (j) % 2 * GROUP + (j) % GROUP / 2)
#define WORD 65536.f /* the factor on an entry that fills the upper half of a word */
typedef float floats __attribute__((vector_size(32), aligned(4)));
typedef int32_t words __attribute__((vector_size(32), aligned(2), may_alias));

INLINE void halves(const int16_t *entries, floats *even, floats *odd) {
  const words both = *(const words *)entries;
  __builtin_prefetch(entries + 2048);
  *even = __builtin_convertvector(both << 16, floats);
  *odd = __builtin_convertvector(both & -65536, floats);
}

INLINE void expand_rows(int rows, int k, const int16_t *a, const floats *c, const float *scales,
                        float *out) {
  floats sums[8] = {0}, even, odd;
  for (int j = 0; j < k; j += GROUP, c += 4)
    UNROLLED(int i = 0; i < rows; i++) {
      halves(a + i * k + j, &even, &odd);
      sums[2 * i] += even * c[0], sums[2 * i + 1] += even * c[1];
      sums[2 * i] += odd * c[2], sums[2 * i + 1] += odd * c[3];
    }
  UNROLLED(int i = 0; i < 2 * rows; i++) {
    floats s = sums[i];
    s += (floats){s[4], s[5], s[6], s[7]};
    out[i] = (s[0] + s[2] + (s[1] + s[3])) * (scales[i / 2] / WORD);
  }
}

INLINE void contract_rows(int rows, int k, const int16_t *a, const float *u, const float *scales,
                          floats *restrict c) {
  float w[8];
  floats even, odd;
  UNROLLED(int i = 0; i < 2 * rows; i++) w[i] = scales[i / 2] / WORD * u[i];
  for (int j = 0; j < k; j += GROUP, c += 4)
    UNROLLED(int i = 0; i < rows; i++) {
      halves(a + i * k + j, &even, &odd);
      c[0] += even * w[2 * i], c[1] += even * w[2 * i + 1];
      c[2] += odd * w[2 * i], c[3] += odd * w[2 * i + 1];
    }
}

/* Applies one table to each axis of the tensor in the first half of the work space. Each product
 * moves its axis to the end, so the result has all real parts first. Returns where it is. */
static float *along_axes(const Matrix *m, const int *from, const int *to, const float *table) {
  float *in = m->work, *out = m->work + m->room, one = 1, zero = 0;
  int size = 2;
  for (int d = 0; d < m->axes; d++) size *= from[d];
  for (int d = 0; d < m->axes; d++) {
    int n = from[d], width = to[d], rest = size / n;
    m->gemm("N", "T", &width, &rest, &n, &one, table, &width, in, &rest, &zero, out, &width);
    float *done = out;
    out = in, in = done, table += n * width, size = rest * width;
  }
  return in;
}

static int products(const Matrix *m) {
  int count = 1;
  for (int d = 0; d < m->axes; d++) count *= m->sizes[d];
  return count;
}

/* u = matrix c */
void expand(const Matrix *m, const float *c, float *u) {
  const int n = m->points, k = m->modes;
  if (m->axes) {
    memset(m->work, 0, 2 * products(m) * sizeof(float));
    for (int j = 0; j < k; j++) memcpy(m->work + 2 * m->columns[j], c + 2 * j, 2 * sizeof(float));
    const float *parts = along_axes(m, m->sizes, m->sizes + m->axes, m->tables);
    for (int i = 0; i < n; i++) u[2 * i] = parts[i], u[2 * i + 1] = parts[n + i];
    return;
  }
  const floats *groups = memset(m->work, 0, 2 * m->room * sizeof(float));
  for (int j = 0; j < k; j++) m->work[PLACE(j)] = c[2 * j], m->work[PLACE(j) + 8] = c[2 * j + 1];
  int64_t i = 0;
  for (; i + 4 <= n; i += 4)
    expand_rows(4, m->room, m->entries + i * m->room, groups, m->scales + i, u + 2 * i);
  for (; i < n; i++)
    expand_rows(1, m->room, m->entries + i * m->room, groups, m->scales + i, u + 2 * i);
}

/* c = transposed matrix u */
void contract(const Matrix *m, const float *u, float *c) {
  const int n = m->points, k = m->modes;
  if (m->axes) {
    const float *transposed = m->tables;
    for (int d = 0; d < m->axes; d++) transposed += m->sizes[d] * m->sizes[m->axes + d];
    memcpy(m->work, u, 2 * n * sizeof(float));
    const float *re = along_axes(m, m->sizes + m->axes, m->sizes, transposed);
    const float *im = re + products(m);
    for (int j = 0; j < k; j++) c[2 * j] = re[m->columns[j]], c[2 * j + 1] = im[m->columns[j]];
    return;
  }
  floats *groups = memset(m->work, 0, 2 * m->room * sizeof(float));
  int64_t i = 0;
  for (; i + 4 <= n; i += 4)
    contract_rows(4, m->room, m->entries + i * m->room, u + 2 * i, m->scales + i, groups);
  for (; i < n; i++)
    contract_rows(1, m->room, m->entries + i * m->room, u + 2 * i, m->scales + i, groups);
  for (int j = 0; j < k; j++) c[2 * j] = m->work[PLACE(j)], c[2 * j + 1] = m->work[PLACE(j) + 8];
}

/* The factor turn, or its conjugate if sign is -1. If `inverse`, one over that. */
INLINE void factor_of(const double *turn, int sign, int inverse, double *re, double *im) {
  const double size = inverse ? 1 / (turn[0] * turn[0] + turn[1] * turn[1]) : 1;
  *re = size * turn[0], *im = size * turn[1] * (inverse ? -sign : sign);
}

/* u = matrix (a factor) */
INLINE void to_points(const Matrix *m, const double *a, const double *turn, int sign, int inverse,
                      float *c, float *u) {
  for (int j = 0; j < 2 * m->modes; j += 2) {
    double re, im;
    factor_of(turn + j, sign, inverse, &re, &im);
    c[j] = a[j] * re - a[j + 1] * im, c[j + 1] = a[j] * im + a[j + 1] * re;
  }
  expand(m, c, u);
}

/* next += a + (transposed matrix u) factor */
INLINE void add_to_modes(const Matrix *m, const float *u, const double *turn, int sign, int inverse,
                         float *c, const double *a, double *next) {
  contract(m, u, c);
  for (int j = 0; j < 2 * m->modes; j += 2) {
    double re, im;
    factor_of(turn + j, sign, inverse, &re, &im);
    next[j] += a[j] + c[j] * re - c[j + 1] * im;
    next[j + 1] += a[j + 1] + c[j] * im + c[j + 1] * re;
  }
}

/* exp(i angle), from the series for an eighth of the angle. Unlike sinf, this is vectorised. */
INLINE void rotation(float angle, float *cosine, float *sine) {
  const float turns = (angle * 0.15915494f + 12582912.f) - 12582912.f; /* rounded to a whole */
  const float x = (angle - 6.2831853f * turns) / 8, xx = x * x;
  float s = x * (1 - xx / 6 * (1 - xx / 20 * (1 - xx / 42)));
  float drop = xx / 2 * (1 - xx / 12 * (1 - xx / 30)); /* 1 - cos */
  UNROLLED(int k = 0; k < 3; k++) {
    const float doubled = 2 * s * (1 - drop);
    drop = 2 * s * s, s = doubled;
  }
  *cosine = 1 - drop, *sine = s;
}

/* One step's kick under the law f(s) = s^power. `turn` and `decay` may be NULL. */
static void kick(int n, const float *u, double q, double power, const double *strength,
                 const double *turn, const double *decay, double *angle, float *factor,
                 float *steepness) {
  for (int i = 0; i < n; i++)
    angle[i] = (double)u[2 * i] * u[2 * i] + (double)u[2 * i + 1] * u[2 * i + 1];
  if (decay)
    for (int i = 0; i < n; i++) angle[i] *= decay[i];
  /* From here on `slope` is q strength f(s) / s. */
  double *slope = angle + n;
  for (int i = 0; i < n; i++) slope[i] = q * strength[i];
  if (power == 2)
    for (int i = 0; i < n; i++) slope[i] *= angle[i];
  else if (power == 0.5)
    for (int i = 0; i < n; i++) slope[i] /= sqrt(angle[i] + 1e-70);
  else if (power != 1)
    for (int i = 0; i < n; i++) slope[i] *= pow(angle[i] + 1e-70, power - 1);
  for (int i = 0; i < n; i++) angle[i] *= slope[i], steepness[i] = 2 * power * slope[i];
  if (turn)
    for (int i = 0; i < n; i++) angle[i] -= turn[i];
#pragma omp simd
  for (int i = 0; i < n; i++) rotation(angle[i], factor + 2 * i, factor + 2 * i + 1);
  if (decay)
    for (int i = 0; i < n; i++)
      factor[2 * i] *= decay[i], factor[2 * i + 1] *= decay[i], steepness[i] *= decay[i];
}

#define ROW(array, width) (array ? array + step * (int64_t)(width) : array)

/* `constants` are q and the power. `envelopes` starts with the first, and is zero after it. */
void forward(const Matrix *values, const Matrix *duals, int steps, const double *turns,
             double *envelopes, float *c, float *change, const double *strength,
             const double *turn, const double *decay, float *fields, float *factors,
             float *steepness, const double *constants, double *angle) {
  const int n = values->points, k = values->modes;
  for (int step = 0; step < steps; step++) {
    float *u = ROW(fields, 2 * n), *f = ROW(factors, 2 * n);
    double *a = ROW(envelopes, 2 * k);
    to_points(values, a, ROW(turns, 2 * k), 1, 0, c, u);
    kick(n, u, constants[0], constants[1], ROW(strength, n), ROW(turn, n), ROW(decay, n), angle, f,
         ROW(steepness, n));
    for (int i = 0; i < 2 * n; i += 2) {
      change[i] = u[i] * (f[i] - 1) - u[i + 1] * f[i + 1];
      change[i + 1] = u[i] * f[i + 1] + u[i + 1] * (f[i] - 1);
    }
    add_to_modes(duals, change, ROW(turns, 2 * k), 1, 1, c, a, a + 2 * k);
  }
}

/* `sources` may be NULL. */
void tangent(const Matrix *values, const Matrix *duals, int steps, const double *turns,
             double *loads, float *c, float *du, const float *fields, const float *factors,
             const float *steepness, const float *sources) {
  const int n = values->points, k = values->modes;
  for (int step = 0; step < steps; step++) {
    const float *u = ROW(fields, 2 * n), *f = ROW(factors, 2 * n), *slope = ROW(steepness, n);
    const float *source = ROW(sources, 2 * n);
    double *a = ROW(loads, 2 * k);
    to_points(values, a, ROW(turns, 2 * k), 1, 0, c, du);
    for (int i = 0; i < 2 * n; i += 2) {
      const float angle = slope[i / 2] * (u[i] * du[i] + u[i + 1] * du[i + 1]);
      const float re = du[i] - angle * u[i + 1], im = du[i + 1] + angle * u[i];
      du[i] = re * f[i] - im * f[i + 1] - du[i], du[i + 1] = re * f[i + 1] + im * f[i] - du[i + 1];
    }
    if (source)
      for (int i = 0; i < 2 * n; i++) du[i] += source[i];
    add_to_modes(duals, du, ROW(turns, 2 * k), 1, 1, c, a, a + 2 * k);
  }
}

/* `by_sources` may be NULL. */
void adjoint(const Matrix *values, const Matrix *duals, int steps, const double *turns,
             double *loads, float *c, float *w, const float *fields, const float *factors,
             const float *steepness, float *by_sources) {
  const int n = values->points, k = values->modes;
  for (int step = steps - 1; step >= 0; step--) {
    const float *u = ROW(fields, 2 * n), *f = ROW(factors, 2 * n), *slope = ROW(steepness, n);
    double *z = ROW(loads, 2 * k);
    to_points(duals, z + 2 * k, ROW(turns, 2 * k), -1, 1, c, w);
    if (by_sources) memcpy(ROW(by_sources, 2 * n), w, 2 * n * sizeof(float));
#pragma omp simd
    for (int i = 0; i < n; i++) {
      const float a = w[2 * i], b = w[2 * i + 1], x = u[2 * i], y = u[2 * i + 1];
      const float re = a * f[2 * i] + b * f[2 * i + 1], im = b * f[2 * i] - a * f[2 * i + 1];
      const float pull = slope[i] * (im * x - re * y);
      w[2 * i] = re + pull * x - a, w[2 * i + 1] = im + pull * y - b;
    }
    add_to_modes(values, w, ROW(turns, 2 * k), -1, 0, c, z + 2 * k, z);
  }
}
