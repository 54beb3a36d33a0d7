#ifdef __x86_64__
#include <immintrin.h>

#define TARGET __attribute__((target("avx512f,avx2,fma")))
#define NAMED(name) name##_avx512
#define LANES 8
#define DEPTH 4
#define UNAIDED 0
#define GATHER(x, i) ((Vector){x[i[0]], x[i[1]], x[i[2]], x[i[3]], x[i[4]], x[i[5]], x[i[6]], x[i[7]]})
#define ADD_LANES(v) _mm512_reduce_add_pd(v)
#include "loops.h"
#endif
