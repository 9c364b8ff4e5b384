// Everything that is compiled once per instruction set.

#include "vectors.h"

#include "results.h"
#include "runs.h"
#include "walk.h"

#include "blocks.h"
#include "chain.h"
#include "passes.h"
