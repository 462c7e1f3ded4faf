/* Block LDL^T factorisation of a symmetric, quasi-definite matrix, compiled once for each REAL.
 * That may be complex too, if some multiple of the matrix has a definite real part.
 *
 * Each node carries `bs` unknowns, and supernodes.h says how the nodes are grouped.
 * A supernode's panel is row-major: the inverse of its pivot block, and under it minus its columns
 * of L.
 * Inverting whole pivot blocks keeps the entries of L moderate, so a panel may be rounded to single
 * precision, and it leaves the solves nothing but matrix products.
 */
#include <string.h>

#include "supernodes.h"

typedef float _Complex cfloat;
typedef double _Complex cdouble;
typedef void gemm_t(char *, char *, int *, int *, int *, REAL *, REAL *, int *, REAL *, int *,
                    REAL *, REAL *, int *);
typedef void getrf_t(int *, int *, REAL *, int *, int *, int *);
typedef void getri_t(int *, REAL *, int *, int *, REAL *, int *, int *);

/* Liu's algorithm, with path compression. */
void elimination_tree(int n, const int *start, const int *column, int *parent, int *ancestor) {
  for (int j = 0; j < n; j++) {
    parent[j] = ancestor[j] = -1;
    for (int p = start[j]; p < start[j + 1]; p++)
      for (int i = column[p], next; i != -1 && i < j; i = next) {
        next = ancestor[i];
        ancestor[i] = j;
        if (next == -1) parent[i] = j;
      }
  }
}

/* Walk the pattern of L row by row, through a tree of groups of nodes. Each entry advances its
 * group's cursor, and is recorded there if `rows` is given. */
void walk_rows(int n, const int *start, const int *column, const int *group, const int *parent,
               int *mark, int64_t *cursor, int *rows) {
  for (int i = 0; i < n; i++) {
    mark[group[i]] = i;
    for (int p = start[i]; p < start[i + 1]; p++)
      if (column[p] < i)
        for (int s = group[column[p]]; mark[s] != i; s = parent[s]) {
          mark[s] = i;
          if (rows) rows[cursor[s]] = i;
          cursor[s]++;
        }
  }
}

/* Let each node join its parent's supernode if that stores few enough zeros. `top` gets the last
 * node of every node's supernode; width and entries start as 1 and the column counts of L. */
void amalgamate(int n, const int *parent, const int64_t *below, int *width, int64_t *entries,
                int *top) {
  for (int j = 0; j < n; j++) {
    int p = parent[j];
    top[j] = j;
    if (p == -1) continue;
    int64_t w = width[j] + width[p], needed = entries[j] + entries[p];
    int64_t stored = w * (w - 1) / 2 + w * below[p];
    if (w <= WIDEST && stored <= needed * (w <= 4 ? 1.5 : w <= 8 ? 1.2 : 1.05)) {
      width[p] = w;
      entries[p] = needed;
      top[j] = p;
    }
  }
  for (int j = n - 1; j >= 0; j--) top[j] = top[top[j]];
}

/* Row-major c = alpha a b^T + beta c, for a of m by k and b of n by k.
 * The rows of c are `pitch` apart. */
static void times_transpose(gemm_t *gemm, int m, int n, int k, REAL alpha, REAL *a, REAL *b,
                            REAL beta, REAL *c, int pitch) {
  gemm("T", "N", &n, &m, &k, &alpha, b, &k, a, &k, &beta, c, &pitch);
}

/* Put the rows of a symmetric matrix into the columns of the panels, which are zero.
 * `order` is each node's row, and `later` each entry's column in the order of elimination.
 * `blocks` has bs x bs arrays of entries. `line` has room for a number a node. */
void fill(const Supernodes *shape, const int *order, const int *start, const int *later, int bs,
          const REAL **blocks, int *line, REAL *panels) {
  UNPACK(shape)
  for (int s = 0; s < supernodes; s++) {
    const int nodes = first[s + 1] - first[s], w = bs * nodes;
    REAL *panel = panels + bs * bs * panel_start[s];
    for (int k = 0; k < nodes; k++) line[first[s] + k] = k;
    for (int k = 0; k < row_start[s + 1] - row_start[s]; k++)
      line[rows[row_start[s] + k]] = nodes + k;
    for (int k = 0; k < nodes; k++)
      for (int p = start[order[first[s] + k]]; p < start[order[first[s] + k] + 1]; p++)
        if (later[p] >= first[s])
          for (int i = 0; i < bs; i++)
            for (int j = 0; j < bs; j++)
              panel[(int64_t)(bs * line[later[p]] + j) * w + bs * k + i] = blocks[bs * i + j][p];
  }
}

/* Add a dense block to supernode t. Its rows are the `count` nodes `mine`, and its columns are the
 * first `width` of them, which are t's own. */
static void add_block(const Supernodes *shape, int t, const int *mine, int width, int count, int bs,
                      const REAL *block, REAL *panels) {
  UNPACK(shape)
  const int nodes = first[t + 1] - first[t], *theirs = rows + row_start[t];
  REAL *target = panels + bs * bs * panel_start[t];
  int runs = 0, run[WIDEST + 1], at = 0;
  for (int j = 0; j < width; j++) /* of neighbouring columns */
    if (!j || mine[j] != mine[j - 1] + 1) run[runs++] = j;
  run[runs] = width;
  for (int i = 0; i < count; i++) {
    if (i >= width)
      while (theirs[at] != mine[i]) at++;
    const int64_t row = i < width ? mine[i] - first[t] : nodes + at;
    for (int k = 0; k < bs; k++)
      for (int r = 0; r < runs; r++) {
        REAL *restrict to = target + (bs * row + k) * bs * nodes + bs * (mine[run[r]] - first[t]);
        const REAL *restrict from = block + bs * ((int64_t)(bs * i + k) * width + run[r]);
        for (int j = 0; j < bs * (run[r + 1] - run[r]); j++) to[j] += from[j];
      }
  }
}

/* Overwrite the panels, which hold the matrix, with the factor. `scratch` has room for two of the
 * largest panel there could be. Returns nonzero for a singular pivot block. */
int factorise(const Supernodes *shape, int bs, REAL *panels, REAL *scratch, int room, gemm_t *gemm,
              getrf_t *getrf, getri_t *getri) {
  UNPACK(shape)
  REAL *minus_l = scratch, *update = scratch + room;
  int pivots[2 * WIDEST];
  for (int s = 0; s < supernodes; s++) {
    const int *mine = rows + row_start[s];
    int w = bs * (first[s + 1] - first[s]), count = row_start[s + 1] - row_start[s], info;
    REAL *pivot = panels + bs * bs * panel_start[s], *under = pivot + w * w;

    getrf(&w, &w, pivot, &w, pivots, &info);
    if (info) return 1;
    getri(&w, pivot, &w, pivots, update, &room, &info);
    for (int i = 0; i < w; i++)
      for (int j = 0; j < i; j++)
        pivot[i * w + j] = pivot[j * w + i] = (pivot[i * w + j] + pivot[j * w + i]) / 2;
    if (!count) continue;
    times_transpose(gemm, bs * count, w, w, -1, under, pivot, 0, minus_l, w);

    /* mine[a .. b-1] are columns of supernode t, whose panel takes their Schur complement. */
    for (int a = 0, b = 0; a < count; a = b) {
      const int t = shape->owner[mine[a]];
      while (b < count && shape->owner[mine[b]] == t) b++;
      const int height = bs * (count - a), columns = bs * (b - a);
      REAL *l = minus_l + bs * a * w, *u = under + bs * a * w;
      /* Within a separator the rest of one panel is the whole of the next. */
      if (b - a == first[t + 1] - first[t] && count - b == row_start[t + 1] - row_start[t]) {
        REAL *next = panels + bs * bs * panel_start[t];
        times_transpose(gemm, height, columns, w, 1, l, u, 1, next, columns);
      } else {
        times_transpose(gemm, height, columns, w, 1, l, u, 0, update, columns);
        add_block(shape, t, mine + a, b - a, count - a, bs, update, panels);
      }
    }
    memcpy(under, minus_l, sizeof(REAL) * bs * count * w);
  }
  return 0;
}
