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
};

/* These describe what a mount does anyway, or are meant for mount(8) and systemd. */
static const char *const inert[] = {
    "noatime", "nodiratime", "relatime", "atime",  "async", "default_permissions",
    "auto",    "noauto",     "defaults", "nofail", "user",  "nouser",
    "users",   "owner",      "group",    "_netdev"};
static const char *const inert_prefixes[] = {"x-", "X-", "comment=", "user="};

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
        if (strcmp(option, switches[i].on) == 0) {
            options->flags |= switches[i].flag;
            return 0;
        }
        if (switches[i].off && strcmp(option, switches[i].off) == 0) {
            options->flags &= ~switches[i].flag;
            return 0;
        }
    }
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
