/* nvheap as mount(8) and umount(8) run it: with their flags, defaults and exit statuses. */
#include <stdio.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "cli/commands.h"
#include "cli/mount.h"
#include "cli/terminal.h"

enum { HELPER_USAGE = 1, HELPER_SYSTEM_ERROR = 2, HELPER_FAILED = 32 };

static int wrong_usage(const char *synopsis)
{
    fprintf(stderr, "Usage: %s %s\n", program_invocation_short_name, synopsis);
    return HELPER_USAGE;
}

static int failure(int err)
{
    complain("%s", error_message());
    return err == -ENOMEM || err == -EAGAIN || err == -ENODEV ? HELPER_SYSTEM_ERROR : HELPER_FAILED;
}

static void tell(const char *heap, const char *verb, const char *point)
{
    print_escaped(stdout, heap);
    printf(" %s ", verb);
    print_escaped(stdout, point);
    putchar('\n');
}

/* mount(8) leaves out suid and dev, which are its defaults. Only root may have them. */
int command_mount_helper(int argc, char **argv)
{
    static const char synopsis[] = "HEAP MOUNT_POINT [-sfnv] [-t TYPE] [-o OPTIONS]";
    static const char letters[] = "sfnvo:t:";
    struct mount_request request = {.options.flags = OPTION_NONEMPTY, .may_cover = true};
    if (geteuid() == 0)
        request.options.flags |= OPTION_SUID | OPTION_DEVICES;

    bool verbose = false, sloppy = false;
    int option;
    while ((option = getopt(argc, argv, letters)) != -1) {
        if (option == '?')
            return wrong_usage(synopsis);
        sloppy |= option == 's';
        request.only_check |= option == 'f';
        verbose |= option == 'v';
    }
    for (optind = 0; (option = getopt(argc, argv, letters)) != -1;) {
        if (option == 'o' && options_parse(optarg, sloppy, &request.options)) {
            complain("%s", error_message());
            return HELPER_USAGE;
        }
    }
    if (argc - optind != 2)
        return wrong_usage(synopsis);

    request.heap = argv[optind];
    request.point = argv[optind + 1];
    int err = mount_perform(&request);
    if (!err && verbose)
        tell(request.heap, request.only_check ? "would be mounted on" : "is mounted on",
             request.point);
    return err ? failure(err) : EXIT_SUCCESS;
}

/* -l and -f are for a mount that is busy or hangs, so they ask nothing of the daemon. */
static int unmount_as_asked(const struct mount_record *record, bool lazy, bool forced)
{
    if (forced)
        return mounts_force(record, lazy);
    return lazy ? mounts_detach(record, true) : mount_remove(record, false);
}

static int make_read_only(const struct mount_record *record)
{
    struct statvfs figures;
    if (statvfs(record->point, &figures))
        return fail_errno("cannot look at %s", record->point);
    return mounts_set_flags(record, figures.f_flag | ST_RDONLY);
}

/* Without it, umount(8) would return while the daemon still had changes to sync. */
int command_umount_helper(int argc, char **argv)
{
    static const char synopsis[] = "MOUNT_POINT [-flnrv] [-t TYPE]";
    bool lazy = false, forced = false, or_read_only = false, verbose = false;
    for (int option; (option = getopt(argc, argv, "flnrvt:")) != -1;) {
        if (option == '?')
            return wrong_usage(synopsis);
        forced |= option == 'f';
        lazy |= option == 'l';
        or_read_only |= option == 'r';
        verbose |= option == 'v';
    }
    if (argc - optind != 1)
        return wrong_usage(synopsis);

    struct mount_record record;
    int err = mounts_at(argv[optind], &record);
    if (!err)
        err = unmount_as_asked(&record, lazy, forced);
    bool stays = err == -EBUSY && or_read_only;
    if (stays)
        err = make_read_only(&record);
    if (!err && (verbose || stays))
        tell(record.heap, stays ? "is busy, and now read-only on" : "is unmounted from",
             record.point);
    return err ? failure(err) : EXIT_SUCCESS;
}
