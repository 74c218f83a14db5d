/* nvheap-fsck: its options, its progress line and its exit status. */
#include <getopt.h>
#include <signal.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "cli/fsck/report.h"
#include "cli/terminal.h"
#include "heap/clock.h"

#define PROGRESS_PERIOD_MS 100

static const char help[] =
    "Usage: nvheap-fsck [-n | -y | -p] [-f] [--data] [--json] HEAP\n"
    "       nvheap-fsck --undo HEAP\n"
    "Checks a heap, and on request repairs it.\n"
    "\n"
    "  -n         check, and write nothing; the default\n"
    "  -y         repair, after saving an undo file in the heap directory\n"
    "  -p, -a     repair only if no fix loses anything\n"
    "  -f         accepted for fsck(8); every check is a full one\n"
    "  --data     also verify the data of sealed objects\n"
    "  --json     report as JSON\n"
    "  --undo     take back the last repair, if the heap has not been written to since\n"
    "  --help     show this, or with --version the version\n"
    "\n"
    "Exit status: 0 clean, 1 repaired, 4 problems remain, 8 could not check or repair,\n"
    "16 wrong usage, 32 cancelled.\n";

struct request {
    struct fsck_options options;
    bool action_given, json, undo;
};

static volatile sig_atomic_t cancelled;

static void cancel(int number)
{
    (void)number;
    cancelled = 1;
}

static void give_up_reading(int number)
{
    static const char message[] = "nvheap-fsck: a page of the heap cannot be read. If the disk is "
                                  "failing, copy what can be read, and check the copy.\n";
    (void)number;
    (void)!write(STDERR_FILENO, message, sizeof(message) - 1);
    _exit(STATUS_FAILED);
}

static bool show_progress(const char *stage, uint64_t done, uint64_t total, void *argument)
{
    static uint64_t shown_ms;
    struct report *report = argument;
    if (report->on_terminal) {
        uint64_t now_ms = clock_nanoseconds() / NS_PER_MS;
        if (now_ms - shown_ms >= PROGRESS_PERIOD_MS) {
            shown_ms = now_ms;
            report_progress(report, stage, total ? done * 100 / total : 0);
        }
    }
    return !cancelled;
}

static int wrong_usage(const char *reason)
{
    if (reason)
        complain("%s", reason);
    fputs("Try nvheap-fsck --help.\n", stderr);
    return STATUS_USAGE;
}

static bool choose(struct request *request, enum fsck_action action)
{
    bool agrees = !request->action_given || request->options.action == action;
    request->options.action = action;
    request->action_given = true;
    return agrees;
}

/* Returns an exit status, or -1 to go on. */
static int parse(int argc, char **argv, struct request *request)
{
    static const struct option words[] = {
        {"data", no_argument, NULL, 'D'},    {"json", no_argument, NULL, 'J'},
        {"undo", no_argument, NULL, 'U'},    {"help", no_argument, NULL, 'h'},
        {"version", no_argument, NULL, 'V'}, {0},
    };
    bool agree = true;
    for (int option; (option = getopt_long(argc, argv, "nypafhV", words, NULL)) != -1;) {
        switch (option) {
        case 'n':
            agree &= choose(request, FSCK_CHECK);
            break;
        case 'y':
            agree &= choose(request, FSCK_REPAIR);
            break;
        case 'p':
        case 'a':
            agree &= choose(request, FSCK_PREEN);
            break;
        case 'f':
            break;
        case 'D':
            request->options.data = true;
            break;
        case 'J':
            request->json = true;
            break;
        case 'U':
            request->undo = true;
            break;
        case 'h':
        case 'V':
            fputs(option == 'h' ? help : "nvheap-fsck " NVHEAP_VERSION "\n", stdout);
            return finish_output() ? STATUS_FAILED : STATUS_CLEAN;
        default:
            return wrong_usage(NULL);
        }
    }
    if (!agree)
        return wrong_usage("give only one of -n, -y and -p");
    if (request->undo && (request->action_given || request->json || request->options.data))
        return wrong_usage("--undo takes no other option");
    return optind == argc - 1 ? -1 : wrong_usage("name one heap");
}

static int undo(const char *heap)
{
    if (fsck_undo(heap)) {
        complain("%s", error_message());
        return STATUS_FAILED;
    }
    print_escaped(stdout, heap);
    puts(": as it was before the repair.");
    return finish_output() ? STATUS_FAILED : STATUS_CLEAN;
}

int main(int argc, char **argv)
{
    struct request request = {.options = {.report = report_finding, .progress = show_progress}};
    int status = parse(argc, argv, &request);
    if (status >= 0)
        return status;

    /* Neither a signal nor a file size limit should stop a repair halfway. */
    struct sigaction action = {.sa_handler = cancel, .sa_flags = SA_RESTART};
    if (sigaction(SIGINT, &action, NULL) || sigaction(SIGTERM, &action, NULL) ||
        signal(SIGXFSZ, SIG_IGN) == SIG_ERR || signal(SIGBUS, give_up_reading) == SIG_ERR) {
        complain("cannot handle signals: %s", strerror(errno));
        return STATUS_FAILED;
    }
    if (request.undo)
        return undo(argv[optind]);

    struct report report;
    struct fsck_result result;
    report_begin(&report, argv[optind], request.options.action, request.json);
    request.options.argument = &report;
    int err = fsck_run(report.heap, &request.options, &result);
    status = report_end(&report, err, &result);
    return finish_output() ? STATUS_FAILED : status;
}
