/* Parses flags and counts operands, and prints a command's help. */
#include "cli/arguments.h"

#include <getopt.h>
#include <stdio.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/terminal.h"

/* What getopt_long gives for a flag with no letter is this and its row. */
#define FIRST_LONG_OPTION 256

static const struct flag {
    unsigned bit;
    char letter;
    const char *name, *help;
} flags[] = {
    {FLAG_RECURSIVE, 'R', "recursive", "go into directories"},
    {FLAG_ATOMIC, 0, "atomic", "make it change only by whole commits, at fsync or msync"},
    {FLAG_NO_REFLINK, 0, "no-reflink",
     "copy the bytes even where the file system could share them"},
    {FLAG_PROGRESS, 0, "progress", "show progress even if stderr is not a terminal"},
    {FLAG_QUIET, 'q', "quiet", "show no progress"},
    {FLAG_SVG, 0, "svg", "print an SVG image"},
    {FLAG_COLOR, 0, "color", "use colour even if stdout is not a terminal"},
    {FLAG_NO_COLOR, 0, "no-color", "use no colour"},
    {FLAG_JSON, 0, "json", "print JSON"},
};

#define FLAG_COUNT ((int)(sizeof(flags) / sizeof(*flags)))

static int option_of(int row)
{
    return flags[row].letter ? flags[row].letter : FIRST_LONG_OPTION + row;
}

static void print_help(const struct syntax *syntax, const char *command)
{
    printf("usage: nvheap %s %s\n\n%s\n\n", command, syntax->synopsis, syntax->description);
    for (const struct flag *flag = flags; flag < flags + FLAG_COUNT; flag++) {
        const char letter[] = {'-', flag->letter, ',', '\0'};
        if (syntax->flags & flag->bit)
            printf("  %-3s --%-11s %s\n", flag->letter ? letter : "", flag->name, flag->help);
    }
    puts("  -h, --help        print this help");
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
    struct option options[FLAG_COUNT + 2] = {{"help", no_argument, NULL, 'h'}};
    char letters[FLAG_COUNT + 2] = "h";
    for (int row = 0, count = 1; row < FLAG_COUNT; row++) {
        if (syntax->flags & flags[row].bit) {
            options[count++] = (struct option){flags[row].name, no_argument, NULL, option_of(row)};
            letters[strlen(letters)] = flags[row].letter;
        }
    }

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
        for (int row = 0; row < FLAG_COUNT; row++)
            arguments->flags |= option == option_of(row) ? flags[row].bit : 0;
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
