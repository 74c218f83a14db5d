/* Linked with nvheap's main, this makes a daemon whose counters wait at each sync for as long as
 * someone holds a lock on the file that NVHEAP_TEST_GATE names. */
#include <fcntl.h>
#include <pthread.h>
#include <sys/file.h>

#include "heap/media.h"
#include "tests/c/check.h"

static int pass_gate(const struct media_event *event)
{
    const char *gate = getenv("NVHEAP_TEST_GATE");
    if (!gate || event->operation != MEDIA_SYNC)
        return 0;
    char thread[16];
    CHECK_OK(pthread_getname_np(pthread_self(), thread, sizeof thread));
    if (strcmp(thread, "nvheap-counters") == 0) {
        int fd = open(gate, O_RDONLY | O_CREAT | O_CLOEXEC, 0600);
        CHECK(fd >= 0);
        CHECK_OK(flock(fd, LOCK_SH));
        CHECK_OK(flock(fd, LOCK_UN));
        CHECK_OK(close(fd));
    }
    return 0;
}

__attribute__((constructor)) static void install_gate(void)
{
    media_observer = pass_gate;
}
