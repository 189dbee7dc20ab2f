/* Preloaded into the bridge, so that a test can set its wall clock and stall its disk. See host.rs. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

static __typeof__(clock_gettime) *real_clock_gettime;

static long long clock_offset(void) {
    char seconds[24] = {0};
    int saved = errno;
    ssize_t length = readlink(getenv("HOST_CLOCK_OFFSET"), seconds, sizeof seconds - 1);
    errno = saved;
    return length > 0 ? atoll(seconds) : 0;
}

static void wait_for_disk(void) {
    while (access(getenv("HOST_DISK_STALLED"), F_OK) == 0) usleep(10000);
}

__attribute__((constructor)) static void load(void) {
    real_clock_gettime = REAL(clock_gettime);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    if (!real_clock_gettime) load();
    int result = real_clock_gettime(clock, time);
    if (result == 0 && (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)) time->tv_sec += clock_offset();
    return result;
}

int fsync(int file) {
    wait_for_disk();
    return REAL(fsync)(file);
}

int fdatasync(int file) {
    wait_for_disk();
    return REAL(fdatasync)(file);
}

ssize_t pwrite(int file, const void *data, size_t length, off_t offset) {
    wait_for_disk();
    return REAL(pwrite)(file, data, length, offset);
}

ssize_t pwrite64(int file, const void *data, size_t length, off64_t offset) {
    wait_for_disk();
    return REAL(pwrite64)(file, data, length, offset);
}
