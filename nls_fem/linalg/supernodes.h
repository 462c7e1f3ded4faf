/* The shape of a factor. Nodes are numbered in the order of elimination.
 *
 * Supernode s owns the nodes first[s] .. first[s+1]-1, and couples to the later nodes
 * rows[row_start[s] .. row_start[s+1]-1].
 */
#include <stdint.h>

#define WIDEST 64 /* nodes of a supernode */

typedef struct {
  int supernodes, nodes; /* how many of each there are */
  const int *first, *rows;
  const int64_t *row_start, *panel_start;
  const int *owner;    /* each node's supernode */
  const int *position; /* the node of each row of the matrix */
} Supernodes;

#define UNPACK(shape) \
  const int supernodes = shape->supernodes, *first = shape->first, *rows = shape->rows; \
  const int64_t *row_start = shape->row_start, *panel_start = shape->panel_start;
