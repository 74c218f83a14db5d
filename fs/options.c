/* Parses mount options into flags, so that no text of the user's reaches libfuse or the kernel. */
#include "fs/options.h"

#include <stdlib.h>
#include <string.h>

static const struct {
    const char *on, *off;
    unsigned flag;
} switches[] = {
    {"ro", "rw", OPTION_READ_ONLY},           {"allow_other", NULL, OPTION_ALLOW_OTHER},
    {"nodirect", "direct", OPTION_NO_DIRECT}, {"sparse", "nosparse", OPTION_SPARSE},
    {"nonempty", NULL, OPTION_NONEMPTY},      {"suid", "nosuid", OPTION_SUID},
    {"dev", "nodev", OPTION_DEVICES},         {"noexec", "exec", OPTION_NO_EXEC},
    {"remount", NULL, OPTION_REMOUNT},
};

/* These describe what a mount does anyway, or are meant for mount(8) and systemd. */
static const char *const inert[] = {
    "atime",       "noatime",       "diratime",
    "nodiratime",  "relatime",      "norelatime",
    "strictatime", "nostrictatime", "lazytime",
    "nolazytime",  "iversion",      "noiversion",
    "async",       "nomand",        "silent",
    "loud",        "auto",          "noauto",
    "defaults",    "nofail",        "user",
    "nouser",      "users",         "owner",
    "group",       "_netdev",       "default_permissions",
};
static const char *const inert_prefixes[] = {
    "x-", "X-", "comment=", "user=", "user_id=", "group_id=",
};

/* Well known, and not to be overlooked even when sloppy. */
static const struct {
    const char *name, *reason;
} refused[] = {
    {"sync", "writes to direct files never reach the daemon; use fsync or O_SYNC"},
    {"dirsync", "use fsync on the directory"},
    {"auto_unmount", "after a crash, programs would write to the directory beneath the mount"},
};

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

/* What follows the prefix, or NULL if the text does not start with it. */
static const char *after(const char *text, const char *prefix)
{
    size_t length = strlen(prefix);
    return strncmp(text, prefix, length) == 0 ? text + length : NULL;
}

static bool is_inert(const char *option)
{
    for (size_t i = 0; i < COUNT(inert); i++)
        if (strcmp(option, inert[i]) == 0)
            return true;
    for (size_t i = 0; i < COUNT(inert_prefixes); i++)
        if (after(option, inert_prefixes[i]))
            return true;
    return false;
}

static int parse_one(const char *option, bool sloppy, struct mount_options *options)
{
    for (size_t i = 0; i < COUNT(switches); i++) {
        unsigned flag = switches[i].flag;
        bool on = strcmp(option, switches[i].on) == 0;
        if (on || (switches[i].off && strcmp(option, switches[i].off) == 0)) {
            options->flags = on ? options->flags | flag : options->flags & ~flag;
            options->named |= flag;
            return 0;
        }
    }
    for (size_t i = 0; i < COUNT(refused); i++)
        if (strcmp(option, refused[i].name) == 0)
            return fail(EINVAL, "the mount option \"%s\" is not supported: %s", option,
                        refused[i].reason);
    const char *mode = after(option, "durability=");
    if (mode)
        return durability_parse(mode, &options->durability);
    if (sloppy || is_inert(option))
        return 0;
    return fail(EINVAL, "unknown mount option \"%s\"; nvheap mount --help lists them", option);
}

int options_parse(const char *list, bool sloppy, struct mount_options *options)
{
    char *copy = strdup(list);
    if (!copy)
        return fail_errno("cannot read the mount options");

    int err = 0;
    char *rest = NULL;
    for (char *option = strtok_r(copy, ",", &rest); option && !err;
         option = strtok_r(NULL, ",", &rest))
        err = parse_one(option, sloppy, options);
    free(copy);
    return err;
}
