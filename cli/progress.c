/* The progress of a copy: one line that is drawn over on a terminal, and a line now and then
 * elsewhere. Each step also checks in with the escort. */
#include "cli/progress.h"

#include <stdio.h>
#include <unistd.h>

#include "cli/arguments.h"
#include "cli/escort.h"
#include "cli/size.h"
#include "heap/lock.h"

#define CHECK_IN_PERIOD_MS 10
#define TERMINAL_PERIOD_MS 100
#define LOG_PERIOD_MS 2000

static struct {
    bool wanted, on_terminal, drawn;
    enum stage stage;
    uint64_t drawn_at, checked_in_at;
} display;

static void draw(const struct progress *progress)
{
    static const char *const stages[] = {[STAGE_WAITING] = "waiting for another snapshot",
                                         [STAGE_COPYING] = "copying",
                                         [STAGE_CATCHING_UP] = "catching up with writers",
                                         [STAGE_SENDING] = "sending the last changes",
                                         [STAGE_SYNCING] = "syncing"};
    char share[16] = "";
    if (progress->stage == STAGE_COPYING && progress->total)
        snprintf(share, sizeof(share), " %.0f%%",
                 progress->done < progress->total
                     ? 100.0 * (double)progress->done / (double)progress->total
                     : 100.0);
    fprintf(stderr, "%s%s%s (%s so far)%s", display.on_terminal ? "\r" : "",
            stages[progress->stage], share, SIZE_TEXT(progress->copied + progress->cloned),
            display.on_terminal ? "\033[K" : "\n");
}

static int step(const struct progress *progress, bool last)
{
    uint64_t now = clock_milliseconds();
    if (last || now - display.checked_in_at >= CHECK_IN_PERIOD_MS) {
        int err = escort_check_in();
        if (err)
            return err;
        display.checked_in_at = now;
    }
    if (display.wanted &&
        (!display.drawn || display.stage != progress->stage ||
         now - display.drawn_at >= (display.on_terminal ? TERMINAL_PERIOD_MS : LOG_PERIOD_MS))) {
        draw(progress);
        display.drawn = true;
        display.drawn_at = now;
        display.stage = progress->stage;
    }
    return 0;
}

struct progress progress_begin(unsigned flags)
{
    display.on_terminal = isatty(STDERR_FILENO);
    display.wanted = (display.on_terminal || flags & FLAG_PROGRESS) && !(flags & FLAG_QUIET);
    return (struct progress){.step = step};
}

int progress_end(const struct progress *progress, int err)
{
    if (display.drawn && display.on_terminal)
        fputs("\r\033[K", stderr);
    if (!err && display.wanted && progress->cloned)
        fprintf(stderr, "done: %s shared by reflink, %s copied\n", SIZE_TEXT(progress->cloned),
                SIZE_TEXT(progress->copied));
    else if (!err && display.wanted)
        fprintf(stderr, "done: %s copied\n", SIZE_TEXT(progress->copied));
    return err;
}
