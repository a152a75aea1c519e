/* Lets bvfs see each of the kernel's requests before libfuse does. channel.py has the rest.
 *
 * This library is loaded before pyfuse3, so pyfuse3 calls the fuse_session_receive_buf below in
 * place of libfuse's. It depends on nothing of libfuse but that signature and the first fields of
 * struct fuse_buf, which are part of its stable ABI. One thread uses it.
 */

#define _GNU_SOURCE
#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

struct fuse_buf {
    size_t size;
    int flags;
    void *mem;
};

/* The longest write, and its headers. */
char bvfs_request[(1 << 20) + 4096] __attribute__((aligned(4096)));
const int bvfs_room = sizeof bvfs_request;

size_t bvfs_length; /* Of the request that was taken last. */

static long long nanoseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

/* Reads the next request from a descriptor that does not block. If there is none, it tries again
 * for `spin` nanoseconds, and then sleeps for at most `sleep` more. Both are below a second.
 * Returns the request's length, 0 if none came, or a negative errno. */
int bvfs_take(int fd, int spin, int sleep)
{
    long long until = 0;
    for (;;) {
        ssize_t got = read(fd, bvfs_request, sizeof bvfs_request);
        if (got >= 0)
            return bvfs_length = got;
        if (errno == ENOENT || errno == EINTR) /* ENOENT: that request's caller has given up. */
            continue;
        if (errno != EAGAIN)
            return -errno;
        if (spin) {
            long long now = nanoseconds();
            until = until ? until : now + spin;
            if (now < until)
                continue;
        }
        struct pollfd device = {fd, POLLIN, 0};
        if (!sleep || ppoll(&device, 1, &(struct timespec){0, sleep}, NULL) <= 0)
            return 0;
        spin = sleep = 0;
    }
}

/* Gives libfuse the request that was taken last. The caller frees buf->mem in the end. */
int fuse_session_receive_buf(void *session, struct fuse_buf *buf)
{
    size_t length = bvfs_length;
    (void)session;
    if (!buf->mem || buf->size < length) {
        free(buf->mem);
        if (!(buf->mem = malloc(length)))
            return -ENOMEM;
    }
    memcpy(buf->mem, bvfs_request, length);
    buf->flags = 0;
    return buf->size = length;
}
