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

INLINE void expand_rows(int rows, int k, const int16_t *a, const float *c, const float *scales,
                        float *out) {
  const int s = rows > 1 ? k : 0;
  float r0 = 0, i0 = 0, r1 = 0, i1 = 0, r2 = 0, i2 = 0, r3 = 0, i3 = 0;
#pragma omp simd reduction(+ : r0, i0, r1, i1, r2, i2, r3, i3)
  for (int j = 0; j < k; j++) {
    const float re = c[j], im = c[k + j];
    r0 += a[j] * re, i0 += a[j] * im, r1 += a[s + j] * re, i1 += a[s + j] * im;
    r2 += a[2 * s + j] * re, i2 += a[2 * s + j] * im;
    r3 += a[3 * s + j] * re, i3 += a[3 * s + j] * im;
  }
  const float sums[8] = {r0, i0, r1, i1, r2, i2, r3, i3};
  for (int i = 0; i < 2 * rows; i++) out[i] = scales[i / 2] * sums[i];
}

INLINE void contract_rows(int rows, int k, const int16_t *restrict a, const float *u,
                          const float *scales, float *restrict out) {
  float w[8];
  for (int i = 0; i < 2 * rows; i++) w[i] = scales[i / 2] * u[i];
#pragma omp simd
  for (int j = 0; j < k; j++) {
    float re = out[j], im = out[k + j];
    for (int i = 0; i < rows; i++) re += a[i * k + j] * w[2 * i], im += a[i * k + j] * w[2 * i + 1];
    out[j] = re, out[k + j] = im;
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
  for (int j = 0; j < k; j++) m->work[j] = c[2 * j], m->work[k + j] = c[2 * j + 1];
  int64_t i = 0;
  for (; i + 4 <= n; i += 4)
    expand_rows(4, k, m->entries + i * k, m->work, m->scales + i, u + 2 * i);
  for (; i < n; i++) expand_rows(1, k, m->entries + i * k, m->work, m->scales + i, u + 2 * i);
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
  memset(m->work, 0, 2 * k * sizeof(float));
  int64_t i = 0;
  for (; i + 4 <= n; i += 4)
    contract_rows(4, k, m->entries + i * k, u + 2 * i, m->scales + i, m->work);
  for (; i < n; i++) contract_rows(1, k, m->entries + i * k, u + 2 * i, m->scales + i, m->work);
  for (int j = 0; j < k; j++) c[2 * j] = m->work[j], c[2 * j + 1] = m->work[k + j];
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
             const double *constants, const double *strength, const double *turn,
             const double *decay, double *envelopes, float *fields, float *factors,
             float *steepness, float *c, float *change, double *angle) {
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
             const float *fields, const float *factors, const float *steepness, double *loads,
             float *sources, float *c, float *du) {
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
             const float *fields, const float *factors, const float *steepness, double *loads,
             float *by_sources, float *c, float *w) {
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
