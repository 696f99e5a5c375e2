"""What the processor and the OpenMP runtime offer."""

cdef extern from *:
    """
    #if defined(__GNUC__) && defined(__x86_64__)
    #define GD_HAS(feature) __builtin_cpu_supports(feature)
    #else
    #define GD_HAS(feature) 0
    #endif
    #define GD_HAS_AVX2 (GD_HAS("avx2") && GD_HAS("fma") && GD_HAS("popcnt"))
    #define GD_HAS_AVX512 (GD_HAS_AVX2 && GD_HAS("avx512f") && GD_HAS("avx512dq"))

    #ifdef _OPENMP
    #include <omp.h>
    #define GD_OPENMP 1
    #define gd_max_threads() omp_get_max_threads()
    #else
    #define GD_OPENMP 0
    #define gd_max_threads() 1
    #endif
    """
    const bint GD_HAS_AVX2
    const bint GD_HAS_AVX512
    const bint GD_OPENMP
    int gd_max_threads()


def processor_supports():
    """See runtime.pyi."""
    return {"baseline": True, "avx2": GD_HAS_AVX2, "avx512": GD_HAS_AVX512}


def has_openmp():
    """See runtime.pyi."""
    return GD_OPENMP


def max_threads():
    """See runtime.pyi."""
    return gd_max_threads()
