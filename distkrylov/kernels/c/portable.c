/* Two lanes, which every x86-64 and arm64 processor has. */
#define TARGET
#define NAMED(name) name##_portable
#define LANES 2
#define UNAIDED 0
#define DEPTH 2
#define GATHER(x, i) ((Vector){x[i[0]], x[i[1]]})
#define ADD_LANES(v) (v[0] + v[1])
#include "loops.h"

EXPORTED int interface(void) { return INTERFACE; }

EXPORTED int runs_portable(void) { return 1; }

#ifdef __x86_64__
EXPORTED int runs_avx2(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }

EXPORTED int runs_avx512(void) { return runs_avx2() && __builtin_cpu_supports("avx512f"); }
#endif
