/* The flow's kernels for any processor. */
#define LANES 2
#define TARGET
#include "flow.h"
