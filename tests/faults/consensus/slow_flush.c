/* Preloaded into a server: each fdatasync of its metadata log takes as many more milliseconds as the
 * file named by SLOW_FLUSH has bytes. */
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

int fdatasync(int fd) {
    char link[32], path[4096] = {0};
    struct stat delay;
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) > 0 && strstr(path, "/log-") &&
        stat(getenv("SLOW_FLUSH"), &delay) == 0)
        usleep(delay.st_size * 1000);
    return syscall(SYS_fdatasync, fd);
}
