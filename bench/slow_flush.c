/* Preloaded into a server: every fdatasync takes 5 ms more, as on a hard disk. */
#include <sys/syscall.h>
#include <unistd.h>

int fdatasync(int fd) {
    usleep(5000);
    return syscall(SYS_fdatasync, fd);
}
