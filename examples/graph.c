/* A dependency graph with safe pointers. A package stays while it is wanted or another needs it,
 * and nothing here frees anything.
 *
 *     graph HEAP add NAME [NEEDED...]   adds a wanted package that needs other wanted ones
 *     graph HEAP drop NAME              no longer wants it
 *     graph HEAP show NAME              prints it and all that it needs */
#include <errno.h>
#include <nvheap.h>
#include <stdio.h>
#include <string.h>

#define MOST_NEEDS 8

struct package {
    char name[32];
    nvh_strong needs[MOST_NEEDS];
    nvh_weak last_user; /* it points back, so it must not keep its target */
};

static const struct nvh_field fields[] = {NVH_STRONG(struct package, needs, "package"),
                                          NVH_WEAK(struct package, last_user, "package")};
static const struct nvh_type type = {"package", sizeof(struct package), fields, 2};

static FILE *report; /* a body may run again, so it prints to memory */

static int find(nvh_tx *tx, const char *name, struct package **package)
{
    int err = nvh_safe_get_root(tx, name, &type, (void **)package);
    return err || *package ? err : -ENOENT;
}

static int add(nvh_tx *tx, void *arg)
{
    char **names = arg;
    struct package *package, *needed;
    int err = nvh_safe_new(tx, &type, 1, (void **)&package);
    if (!err)
        snprintf(package->name, sizeof package->name, "%s", names[0]);
    for (int i = 0; !err && names[i + 1]; i++)
        if (!(err = find(tx, names[i + 1], &needed)) &&
            !(err = nvh_safe_set(tx, &package->needs[i], needed)))
            err = nvh_safe_set_weak(tx, &needed->last_user, package);
    return err ? err : nvh_safe_set_root(tx, names[0], package);
}

static int drop(nvh_tx *tx, void *arg)
{
    return nvh_safe_set_root(tx, *(char **)arg, NULL);
}

static int print(nvh_tx *tx, struct package *package, int depth)
{
    char name[sizeof package->name], user[sizeof name] = "nobody";
    struct package *other;
    int err = nvh_tx_read(tx, name, package->name, sizeof name);
    if (!err && !(err = nvh_safe_get_weak(tx, &package->last_user, (void **)&other)) && other)
        err = nvh_tx_read(tx, user, other->name, sizeof user);
    if (!err)
        fprintf(report, "%*s%s, last needed by %s\n", 2 * depth, "", name, user);
    for (int i = 0; !err && i < MOST_NEEDS; i++)
        if (!(err = nvh_safe_get(tx, &package->needs[i], (void **)&other)) && other)
            err = print(tx, other, depth + 1);
    return err;
}

static int show(nvh_tx *tx, void *arg)
{
    struct package *package;
    rewind(report);
    int err = find(tx, *(char **)arg, &package);
    return err ? err : print(tx, package, 0);
}

int main(int argc, char **argv)
{
    int (*body)(nvh_tx *, void *) = NULL;
    if (argc >= 4 && argc <= 4 + MOST_NEEDS && strcmp(argv[2], "add") == 0)
        body = add;
    else if (argc == 4)
        body = strcmp(argv[2], "drop") == 0 ? drop : strcmp(argv[2], "show") == 0 ? show : NULL;
    if (!body) {
        fprintf(stderr, "usage: graph HEAP (add NAME [NEEDED...] | drop NAME | show NAME)\n");
        return 2;
    }

    static char *text;
    size_t length = 0;
    nvh_heap *heap;
    report = open_memstream(&text, &length);
    int err = report ? nvh_open(argv[1], NVH_CREATE, &heap) : -ENOMEM;
    if (err || (err = nvh_safe_register(heap, &type)) ||
        (err = nvh_transact(heap, body, argv + 3)) || (err = nvh_close(heap))) {
        fprintf(stderr, "graph: %s\n",
                err == -ENOENT ? "no such package or directory" : nvh_errmsg());
        return 1;
    }
    return fclose(report) || fwrite(text, 1, length, stdout) != length;
}
