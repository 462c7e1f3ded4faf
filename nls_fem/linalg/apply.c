/* Solves with the panels that factor.c describes, compiled once for each REAL, and for each type
 * STORED in them.
 *
 * A vector holds several columns of one node, with the node's `bs` unknowns side by side. So `bs`
 * neighbouring entries of a panel, repeated along a vector, act on all of those columns at once.
 */
#include "supernodes.h"
#include "vectors.h"

#define CHUNK 16  /* nodes whose rows of a panel stay in the cache together */
#define MOST 4    /* vectors of a node */
#define AHEAD (8192 / (int)sizeof(STORED)) /* entries by which the prefetches lead */
#define PACKED (sizeof(STORED) < sizeof(REAL)) /* in 16-bit integers, with a scale for each row */
typedef double doubles __attribute__((vector_size(BYTES)));

INLINE vec repeated(int bs, const REAL *p) {
  if (bs * sizeof(REAL) != sizeof(double)) return VECTOR(p[l % bs]);
  double both; /* which one load repeats */
  memcpy(&both, p, sizeof both);
  return (vec)(both - (doubles){0});
}

/* out[a] += sum over b of p[a sa + b sb] in[b], for a < m. With m and nv known to the compiler the
 * sums stay in registers. Without `keep` they start from zero. It jumps about within a panel, which
 * hides that from the hardware's prefetcher, so `next` moves on through memory at the same pace. */
INLINE void tile(int m, int nv, int bs, int nb, const REAL *p, int sa, int sb, const vec *in,
                 int keep, vec *out, const STORED **next, int way) {
  vec sum[12][MOST];
  UNROLLED(int a = 0; a < m; a++)
    UNROLLED(int v = 0; v < nv; v++) sum[a][v] = keep ? out[a * nv + v] : (vec){0};
  for (int b = 0; b < nb; b++) {
    __builtin_prefetch(*next += way * m * bs, 0, 2);
    UNROLLED(int a = 0; a < m; a++) {
      const vec entries = repeated(bs, p + a * sa + b * sb);
      UNROLLED(int v = 0; v < nv; v++) sum[a][v] += entries * in[b * nv + v];
    }
  }
  UNROLLED(int a = 0; a < m; a++)
    UNROLLED(int v = 0; v < nv; v++) out[a * nv + v] = sum[a][v];
}

#ifdef __AVX512VL__
#define REGISTERS 32
#else
#define REGISTERS 16
#endif

INLINE void product(int nv, int bs, int na, int nb, const REAL *p, int sa, int sb, const vec *in,
                    int keep, vec *out, const STORED *next, int way) {
  int a = 0;
#define TILES(M) \
  for (; (M + 1) * nv < REGISTERS && a + M <= na; a += M) \
    tile(M, nv, bs, nb, p + a * sa, sa, sb, in, keep, out + a * nv, &next, way);
  TILES(8) TILES(4) TILES(3) TILES(2) TILES(1)
}

INLINE const REAL *unpacked(const STORED *entries, int count, REAL *room) {
  if (!PACKED) return (const REAL *)entries;
  for (int i = 0; i < count; i++) room[i] = entries[i];
  return room;
}

#define SUPERNODE(s) \
  const int nodes = first[s + 1] - first[s], w = bs * nodes; \
  const int height = nodes + row_start[s + 1] - row_start[s], *mine = rows + row_start[s] - nodes; \
  const STORED *panel = panels + bs * bs * panel_start[s]; \
  const float *scale = scales + bs * (first[s] + row_start[s]); \
  vec *own = x + (int64_t)first[s] * nv;
#define SCALED(vector, row) (PACKED ? (vector) * scale[row] : (vector))

INLINE void lower(int nv, int bs, const Supernodes *shape, const STORED *panels,
                  const float *scales, vec *x) {
  UNPACK(shape)
  _Alignas(64) REAL room[4 * CHUNK * WIDEST];
  _Alignas(64) vec front[2 * CHUNK * MOST];
  for (int s = 0; s < supernodes; s++) {
    SUPERNODE(s)
    for (int top = nodes; top < height; top += CHUNK) {
      const int m = height - top < CHUNK ? height - top : CHUNK;
      const STORED *chunk = panel + (int64_t)bs * top * w;
      const REAL *p = unpacked(chunk, bs * m * w, room);
      product(nv, bs, bs * m, nodes, p, w, bs, own, 0, front, chunk + AHEAD, 1);
      for (int i = 0; i < m; i++)
        UNROLLED(int v = 0; v < nv; v++) { /* each row's terms still lie in `bs` lanes */
          vec *node = x + (int64_t)mine[top + i] * nv + v, sum = *node;
          UNROLLED(int k = 0; k < bs; k++) {
            const vec a = front[(bs * i + k) * nv + v], lanes = VECTOR(l % bs == k);
            sum += (bs == 1 ? a : a + VECTOR(a[l ^ 1])) * SCALED(lanes, bs * (top + i) + k);
          }
          *node = sum;
        }
    }
  }
}

INLINE void upper(int nv, int bs, const Supernodes *shape, const STORED *panels,
                  const float *scales, vec *x) {
  UNPACK(shape)
  _Alignas(64) REAL room[4 * CHUNK * WIDEST];
  _Alignas(64) vec front[2 * CHUNK * MOST], sums[WIDEST * MOST];
  for (int s = supernodes - 1; s >= 0; s--) {
    SUPERNODE(s)
    for (int end = height; end > 0; end -= CHUNK) {
      const int m = end < CHUNK ? end : CHUNK, top = end - m;
      for (int i = top; i < end; i++) {
        const vec *node = x + (int64_t)(i < nodes ? first[s] + i : mine[i]) * nv;
        UNROLLED(int v = 0; v < nv; v++) {
          const vec a = node[v];
          UNROLLED(int k = 0; k < bs; k++)
            front[(bs * (i - top) + k) * nv + v] = SCALED(VECTOR(a[l - l % bs + k]), bs * i + k);
        }
      }
      const STORED *chunk = panel + (int64_t)bs * top * w, *next = chunk + bs * m * w - AHEAD;
      const REAL *p = unpacked(chunk, bs * m * w, room);
      product(nv, bs, nodes, bs * m, p, bs, w, front, end < height, sums, next, -1);
    }
    for (int k = 0; k < nodes * nv; k++) own[k] = sums[k];
  }
}

/* Round the rows of all panels to 16-bit integers, each with its own scale. */
void pack(const Supernodes *shape, int bs, const REAL *panels, int16_t *packed, float *scales) {
  UNPACK(shape)
  for (int s = 0; s < supernodes; s++) {
    const int w = bs * (first[s + 1] - first[s]);
    for (int r = w + bs * (row_start[s + 1] - row_start[s]); r > 0; r--, panels += w, packed += w) {
      REAL peak = 1e-30f;
#pragma omp simd reduction(max : peak)
      for (int j = 0; j < w; j++)
        peak = __builtin_fabsf(panels[j]) > peak ? __builtin_fabsf(panels[j]) : peak;
      const REAL gain = 32767 / peak;
      for (int j = 0; j < w; j++)
        packed[j] = panels[j] * gain + __builtin_copysignf(0.5f, panels[j]);
      *scales++ = peak / 32767;
    }
  }
}

#define SWEEP(name, NV, BS) \
  if (nv == NV && bs == BS && (BS == 2 || !PACKED)) name(NV, BS, shape, panels, scales, (vec *)x);
#define SWEEPS(name) \
  const int nv = lanes / LANES; \
  SWEEP(name, 1, 1) SWEEP(name, 2, 1) SWEEP(name, 3, 1) SWEEP(name, 4, 1) \
  SWEEP(name, 1, 2) SWEEP(name, 2, 2) SWEEP(name, 3, 2) SWEEP(name, 4, 2)

/* The two halves of a solve, in place. `x` has `lanes` numbers a node, in up to MOST vectors. */
void lower_real(const Supernodes *shape, int bs, const STORED *panels, const float *scales,
                int lanes, REAL *x) {
  SWEEPS(lower)
}

void upper_real(const Supernodes *shape, int bs, const STORED *panels, const float *scales,
                int lanes, REAL *x) {
  SWEEPS(upper)
}

/* Start `x` from the complex columns of a block, whose strides are `down` and `across`. They belong
 * to the last unknown of each node. The other, if there is one, has a zero right-hand side. */
void load_strided(const Supernodes *shape, int bs, const REAL *block, int height, int columns,
                  int down, int across, int lanes, REAL *x) {
  memset(x, 0, sizeof(REAL) * lanes * shape->nodes);
  for (int i = 0; i < height; i++, block += down) {
    REAL *node = x + (int64_t)shape->position[i] * lanes + bs - 1;
    const REAL *entry = block;
    for (int c = 0; c < columns; c++, entry += across, node += 2 * bs)
      node[0] = entry[0], node[bs] = entry[1];
  }
}

/* The way back. */
void store_strided(const Supernodes *shape, int bs, REAL *block, int height, int columns, int down,
                   int across, int lanes, const REAL *x) {
  for (int i = 0; i < height; i++, block += down) {
    const REAL *node = x + (int64_t)shape->position[i] * lanes + bs - 1;
    REAL *entry = block;
    for (int c = 0; c < columns; c++, entry += across, node += 2 * bs)
      entry[0] = node[0], entry[1] = node[bs];
  }
}

/* With one complex column, a row of a complex panel is taken as `nv` real vectors. They reach past
 * its end, where `a` and `b` are zero. Their products with those two are the row's two parts. */
INLINE void lower_rows(int nv, int w, int count, const int *rows, const REAL *p, const vec *a,
                       const vec *b, pair *x) {
  for (int i = 0; i < count; i++, p += w) {
    vec re = {0}, im = {0};
    __builtin_prefetch(p + 512);
    for (int v = 0; v < nv; v++) re += ((vec *)p)[v] * a[v], im += ((vec *)p)[v] * b[v];
    vec sum = VECTOR(l % 2 ? im[l] : re[l]) + VECTOR(l % 2 ? im[l ^ 1] : re[l ^ 1]);
    UNROLLED(int gap = LANES / 2; gap > 1; gap /= 2) sum += VECTOR(sum[l ^ gap]);
    x[rows[i]] += (pair){sum[0], sum[1]};
  }
}

/* out = the transpose of `nv` vectors of a panel's rows, times its own nodes and the later ones. */
INLINE void upper_rows(int nv, int nodes, int count, const int *rows, const REAL *p,
                       const pair *own, const pair *x, vec *out) {
  vec re[MOST] = {0}, im[MOST] = {0};
  for (int i = -nodes; i < count; i++, p += 2 * nodes) {
    const pair in = i < 0 ? own[nodes + i] : x[rows[i]];
    __builtin_prefetch(p - 2048);
    UNROLLED(int v = 0; v < nv; v++) re[v] += ((vec *)p)[v] * in[0], im[v] += ((vec *)p)[v] * in[1];
  }
  UNROLLED(int v = 0; v < nv; v++) out[v] = re[v] + VECTOR(im[v][l ^ 1]) * VECTOR(l % 2 ? 1 : -1);
}

#define COMPLEX_SUPERNODE(s) \
  const int nodes = first[s + 1] - first[s], nv = (2 * nodes + LANES - 1) / LANES; \
  const int count = row_start[s + 1] - row_start[s], *mine = rows + row_start[s]; \
  const REAL *p = panels + 2 * panel_start[s]; \
  pair *x = (pair *)column, *own = x + first[s];

/* The two halves of a solve for one complex column, with one unknown a node and complex panels.
 * They read up to a vector past the column and past the panels, where it must be finite. */
void lower_complex(const Supernodes *shape, const REAL *panels, REAL *column) {
  UNPACK(shape)
  vec a[2 * WIDEST / LANES], b[2 * WIDEST / LANES];
  for (int s = 0; s < supernodes; s++) {
    COMPLEX_SUPERNODE(s)
    for (int v = 0; v < nv; v++) {
      vec in = ((vec *)own)[v];
      for (int l = 2 * nodes - v * LANES; l < LANES; l++) in[l] = 0;
      a[v] = in * VECTOR(l % 2 ? -1 : 1), b[v] = VECTOR(in[l ^ 1]);
    }
#define LOWER(NV) lower_rows(NV, 2 * nodes, count, mine, p + 2 * nodes * nodes, a, b, x)
    if (nv == 1) LOWER(1); /* a constant lets the compiler unroll the loops */
    else if (nv == 2) LOWER(2);
    else if (nv == 3) LOWER(3);
    else LOWER(nv);
  }
}

void upper_complex(const Supernodes *shape, const REAL *panels, REAL *column) {
  UNPACK(shape)
  vec a[2 * WIDEST / LANES];
  for (int s = supernodes - 1; s >= 0; s--) {
    COMPLEX_SUPERNODE(s)
#define UPPER(NV) upper_rows(NV, nodes, count, mine, p + v * LANES, own, x, a + v)
    for (int v = 0; v < nv; v += MOST)
      if (nv - v == 1) UPPER(1);
      else if (nv - v == 2) UPPER(2);
      else if (nv - v == 3) UPPER(3);
      else UPPER(MOST);
    memcpy(own, a, nodes * sizeof(pair));
  }
}
