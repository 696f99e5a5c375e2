# Ctrl-C during a kernel. Loops ask `goes_on` before each piece of work. Ten times a second the
# calling thread, which alone can run Python's signal handlers, runs them. If one raises, every
# thread skips what is left, and `end_watch` passes the exception on.
#
# A caller that has finished its own pieces cannot look, so a piece should take well under a second.

cdef extern from *:
    """
    #include <time.h>
    #ifdef _OPENMP
    #include <omp.h>
    #define gd_is_caller() (omp_get_thread_num() == 0)
    #else
    #define gd_is_caller() 1
    #endif

    typedef struct {
        volatile int stopped;
        char apart[128];  /* The caller's counts must not share a cache line with the flag. */
        int skips, skips_left;
        double last_asked, last_look;
    } gd_watch;

    static inline gd_watch gd_new_watch(void) { gd_watch watch = {0}; return watch; }

    static inline void gd_look(gd_watch *watch)
    {
        struct timespec clock;
        timespec_get(&clock, TIME_UTC);
        double now = clock.tv_sec + 1e-9 * clock.tv_nsec;
        /* Reading the clock costs as much as the smallest pieces. */
        watch->skips = now - watch->last_asked < 1e-4 ? watch->skips + (watch->skips < 16) : 0;
        watch->skips_left = watch->skips;
        watch->last_asked = now;
        if (watch->last_look == 0 || now < watch->last_look)
            watch->last_look = now;
        if (now - watch->last_look > 0.1) {
            PyGILState_STATE state = PyGILState_Ensure();
            watch->stopped = PyErr_CheckSignals() != 0;
            PyGILState_Release(state);
            watch->last_look = now;
        }
    }

    static inline int gd_goes_on(gd_watch *watch)
    {
        if (!watch->stopped && gd_is_caller() && watch->skips_left-- == 0)
            gd_look(watch);
        return !watch->stopped;
    }

    #define gd_end_watch(watch) (-(watch)->stopped)
    """
    ctypedef struct Watch "gd_watch":
        pass

    Watch new_watch "gd_new_watch" () noexcept nogil
    bint goes_on "gd_goes_on" (Watch* watch) noexcept nogil
    int end_watch "gd_end_watch" (Watch* watch) except -1


cdef inline Py_ssize_t batch_for(double steps, Py_ssize_t most) noexcept nogil:
    """Halve a batch of `most` people until `steps` for each are a piece of work."""
    while most > 16 and most * steps > 5e7:
        most //= 2
    return most
