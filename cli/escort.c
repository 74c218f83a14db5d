/* The escort answers each byte that its child sends, until the child has gone. */
#include "cli/escort.h"

#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cli/terminal.h"
#include "heap/error.h"

static int channel = -1;

static bool send_byte(void)
{
    return TEMP_FAILURE_RETRY(send(channel, "", 1, MSG_NOSIGNAL)) == 1;
}

static bool receive_byte(void)
{
    char byte;
    return TEMP_FAILURE_RETRY(recv(channel, &byte, 1, 0)) == 1;
}

static void follow(pid_t child, struct escort *escort)
{
    while (receive_byte() && send_byte())
        continue;
    close(channel);

    int status;
    if (TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) < 0) {
        complain("cannot wait for the copying process: %s", strerror(errno));
    } else if (WIFSIGNALED(status)) {
        complain("the copying process died: %s", strsignal(WTERMSIG(status)));
        escort->killed = true;
    } else {
        escort->status = WEXITSTATUS(status);
    }
}

bool escort_begin(struct escort *escort)
{
    int ends[2];
    *escort = (struct escort){.status = EXIT_FAILURE};
    pid_t child = socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) ? -1 : fork();
    if (child < 0) {
        complain("cannot start the copying process: %s", strerror(errno));
        return false;
    }
    channel = ends[child == 0];
    close(ends[child != 0]);
    if (child) {
        follow(child, escort);
        return false;
    }
    (void)setsid(); /* it fails only for the leader of a group, which a new child is not */

    /* A signal to stop ends the escort, and that cancels the work, which is then cleared up. */
    static const int ignored[] = {SIGPIPE, SIGXFSZ, SIGTERM, SIGINT, SIGHUP};
    for (size_t i = 0; i < sizeof ignored / sizeof *ignored; i++)
        signal(ignored[i], SIG_IGN);
    return true;
}

int escort_check_in(void)
{
    return send_byte() && receive_byte() ? 0 : fail(ECANCELED, "cancelled");
}
