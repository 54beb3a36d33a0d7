#ifdef __x86_64__
#define TARGET __attribute__((target("avx2,fma")))
#define NAMED(name) name##_avx2
#define LANES 4
#define DEPTH 2
#define UNAIDED 12
#define GATHER(x, i) ((Vector){x[i[0]], x[i[1]], x[i[2]], x[i[3]]})
#define ADD_LANES(v) ((v[0] + v[2]) + (v[1] + v[3]))
#include "loops.h"
#endif
