/* Parses flags and counts operands, and prints a command's help. */
#include "cli/arguments.h"

#include <getopt.h>
#include <stdio.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/terminal.h"

static void print_help(const struct syntax *syntax, const char *command)
{
    printf("usage: nvheap %s %s\n\n%s\n\n", command, syntax->synopsis, syntax->description);
    if (syntax->flags & FLAG_RECURSIVE)
        puts("  -R, --recursive  go into directories");
    if (syntax->flags & FLAG_ATOMIC)
        puts("      --atomic     make it change only by whole commits, at fsync or msync");
    if (syntax->flags & FLAG_JSON)
        puts("      --json       print JSON");
    puts("  -h, --help       print this help");
}

static bool refuse(const struct syntax *syntax, const char *command, struct arguments *arguments)
{
    fprintf(stderr, "usage: nvheap %s %s\n", command, syntax->synopsis);
    arguments->status = EXIT_USAGE;
    return false;
}

bool arguments_parse(const struct syntax *syntax, int argc, char **argv,
                     struct arguments *arguments)
{
    struct option options[5] = {{"help", no_argument, NULL, 'h'}};
    struct option *next = options + 1;
    if (syntax->flags & FLAG_JSON)
        *next++ = (struct option){"json", no_argument, NULL, 'j'};
    if (syntax->flags & FLAG_ATOMIC)
        *next++ = (struct option){"atomic", no_argument, NULL, 'a'};
    if (syntax->flags & FLAG_RECURSIVE)
        *next = (struct option){"recursive", no_argument, NULL, 'R'};
    const char *letters = syntax->flags & FLAG_RECURSIVE ? "hR" : "h";

    *arguments = (struct arguments){.status = EXIT_SUCCESS};
    opterr = 0;
    for (int option; (option = getopt_long(argc, argv, letters, options, NULL)) != -1;) {
        if (option == 'h') {
            print_help(syntax, argv[0]);
            return false;
        }
        if (option == '?') {
            const char letter[] = {'-', (char)optopt, '\0'};
            bool is_long = !optopt || (strncmp(argv[optind - 1], "--", 2) == 0 &&
                                       strchr(argv[optind - 1], '='));
            complain("unknown option \"%s\"; an operand that starts with a dash goes after --",
                     is_long ? argv[optind - 1] : letter);
            return refuse(syntax, argv[0], arguments);
        }
        arguments->flags |= option == 'j'   ? FLAG_JSON
                            : option == 'a' ? FLAG_ATOMIC
                                            : FLAG_RECURSIVE;
    }

    arguments->operands = argv + optind;
    arguments->count = argc - optind;
    if (arguments->count < syntax->fewest)
        complain("%s needs another operand", argv[0]);
    else if (arguments->count > syntax->most)
        complain("extra operand \"%s\"", arguments->operands[syntax->most]);
    else
        return true;
    return refuse(syntax, argv[0], arguments);
}
