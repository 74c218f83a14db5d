/* The nvheap command: picks the command that the first argument names. */
#include <errno.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/terminal.h"
#include "heap/format.h"

static const struct command {
    const char *name;
    int (*run)(int argc, char **argv);
    const char *operands, *summary;
} commands[] = {
    {"mount", command_mount, "HEAP MOUNT_POINT", "mount a heap, making it if it is absent"},
    {"umount", command_umount, "MOUNT_POINT", "make it all durable, and unmount"},
    {"ls", command_ls, "HEAP [DIRECTORY]", "list objects"},
    {"stat", command_stat, "HEAP NAME", "show an object, and where it lies"},
    {"info", command_info, "HEAP", "show a heap's state and its use of space"},
    {"map", command_map, "HEAP", "draw a heap's chunks"},
    {"snapshot", command_snapshot, "HEAP NEW_HEAP", "copy a heap, also while it is in use"},
    {"export", command_export, "HEAP", "write a heap to stdout, as a checksummed stream"},
    {"import", command_import, "NEW_HEAP", "make a heap from such a stream on stdin"},
    {"create", command_create, "FILE SIZE", "make a zeroed object in a mount"},
    {"protect", command_protect, "FILE [RANGE...]", "keep ranges of an object from changing"},
    {"unprotect", command_unprotect, "FILE [RANGE...]", "let them change again"},
    {"commit", command_commit, "FILE", "commit an atomic object for its writer"},
    {"seal", command_seal, "FILE", "record an object's checksum, and make it read-only"},
    {"unseal", command_unseal, "FILE", "make a sealed object writable again"},
};

#define COMMAND_COUNT (sizeof(commands) / sizeof(commands[0]))

static void print_help(FILE *stream)
{
    fputs("usage: nvheap COMMAND [OPTION...] OPERAND...\n"
          "       nvheap --help | --version\n\n"
          "A persistent heap that is also a file system.\n\n",
          stream);
    for (size_t i = 0; i < COMMAND_COUNT; i++)
        fprintf(stream, "  %-9s %-17s %s\n", commands[i].name, commands[i].operands,
                commands[i].summary);
    fputs("\nnvheap COMMAND --help says more. nvheap-fsck checks and repairs a heap.\n", stream);
}

static int dispatch(int argc, char **argv)
{
    if (argc < 2) {
        print_help(stderr);
        return EXIT_USAGE;
    }
    const char *word = argv[1];
    if (strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0 || strcmp(word, "help") == 0) {
        print_help(stdout);
        return EXIT_SUCCESS;
    }
    if (strcmp(word, "--version") == 0 || strcmp(word, "-V") == 0) {
        printf("nvheap %s (heap format %u)\n", NVHEAP_VERSION, FORMAT_VERSION);
        return EXIT_SUCCESS;
    }
    for (size_t i = 0; i < COMMAND_COUNT; i++) {
        if (strcmp(word, commands[i].name) == 0)
            return commands[i].run(argc - 1, argv + 1);
    }
    if (argc == 5 && word[0] == '/' && strcmp(argv[3], "-o") == 0) /* as mount.fuse3(8) runs it */
        return command_mount_helper(argc, argv);
    complain("unknown %s \"%s\"; see nvheap --help", word[0] == '-' ? "option" : "command", word);
    return EXIT_USAGE;
}

static bool is_named(const char *prefix)
{
    return strncmp(program_invocation_short_name, prefix, strlen(prefix)) == 0;
}

int main(int argc, char **argv)
{
    /* Ignoring it, as our parent may have, would lose the exit status of any child. */
    (void)signal(SIGCHLD, SIG_DFL);
    if (is_named("mount."))
        return command_mount_helper(argc, argv);
    if (is_named("umount."))
        return command_umount_helper(argc, argv);

    int status = dispatch(argc, argv);
    return finish_output() && status == EXIT_SUCCESS ? EXIT_FAILURE : status;
}
