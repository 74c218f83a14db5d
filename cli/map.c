/* nvheap map: draws a heap's chunk file in the terminal, or has it printed as SVG. */
#include <ctype.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "cli/arguments.h"
#include "cli/commands.h"
#include "cli/picture.h"
#include "cli/size.h"
#include "cli/target.h"
#include "cli/terminal.h"

#define LABEL_WIDTH 9
#define TEXT_ROWS 64U
#define FEWEST_COLUMNS 16U
#define MOST_COLUMNS 256U
#define SVG_ROWS 256U

static const struct syntax syntax = {
    "[--svg] [--color] [--no-color] HEAP",
    "Draws what the chunks of a heap hold. HEAP is a heap, mounted or not, or its mount point.\n"
    "Mappable objects have files of their own, and are not in the picture.",
    FLAG_SVG | FLAG_COLOR | FLAG_NO_COLOR, 1, 1};

static const struct {
    char letter;
    const char *colours[2]; /* as parameters of ESC [ m: less than half in use, and more */
} looks[PAINT_COUNT] = {
    [PAINT_SMALL] = {'s', {"34", "30;44"}},   [PAINT_LARGE] = {'l', {"32", "30;42"}},
    [PAINT_HUGE] = {'h', {"33", "30;43"}},    [PAINT_RECORDS] = {'m', {"35", "30;45"}},
    [PAINT_FREE_BLOCKS] = {'.', {"2", "2"}},  [PAINT_FREE_CHUNKS] = {'_', {"2", "2"}},
    [PAINT_DAMAGED] = {'!', {"1;41", "1;41"}}};

static uint32_t text_columns(void)
{
    struct winsize window = {0};
    const char *text = getenv("COLUMNS");
    unsigned long width = text ? strtoul(text, NULL, 10) : 0;
    if (!width)
        width = ioctl(STDOUT_FILENO, TIOCGWINSZ, &window) || !window.ws_col ? 80 : window.ws_col;
    uint32_t columns = MOST_COLUMNS;
    while (columns > FEWEST_COLUMNS && LABEL_WIDTH + 1 + columns > width)
        columns /= 2;
    return columns;
}

static bool wants_colour(unsigned flags)
{
    const char *refusal = getenv("NO_COLOR");
    const char *terminal = getenv("TERM");
    if (flags & (FLAG_COLOR | FLAG_NO_COLOR))
        return !(flags & FLAG_NO_COLOR);
    return isatty(STDOUT_FILENO) && !(refusal && *refusal) &&
           !(terminal && strcmp(terminal, "dumb") == 0);
}

static void print_cells(const struct cell *cells, uint32_t count, bool colour)
{
    for (uint32_t i = 0; i < count; i++) {
        struct cell cell = cells[i];
        if (colour && (!i || cell.paint != cells[i - 1].paint || cell.full != cells[i - 1].full))
            printf("\033[0;%sm", looks[cell.paint].colours[cell.full]);
        putchar(cell.full ? toupper(looks[cell.paint].letter) : looks[cell.paint].letter);
    }
    if (colour)
        fputs("\033[m", stdout);
}

static void print_text(const struct picture *picture, bool colour)
{
    print_escaped(stdout, picture->path);
    fputs(": ", stdout);
    picture_print_scale(picture);
    puts("\n");
    for (uint32_t first = 0; first < picture->count; first += picture->columns) {
        uint32_t rest = picture->count - first;
        printf("%*s ", LABEL_WIDTH, SIZE_TEXT(first * picture->cell_size));
        print_cells(picture->cells + first, smaller(rest, picture->columns), colour);
        putchar('\n');
    }
    for (enum paint paint = 0; paint < PAINT_COUNT; paint++) {
        fputs(paint ? "  " : "\n", stdout);
        print_cells(&(struct cell){paint, true}, 1, colour);
        printf(" %s", paint_names[paint]);
    }
    puts("\nA letter is in lower case if less than half of its cell is in use.");
}

int command_map(int argc, char **argv)
{
    struct arguments arguments;
    if (!arguments_parse(&syntax, argc, argv, &arguments))
        return arguments.status;

    bool svg = arguments.flags & FLAG_SVG;
    struct target target;
    struct picture picture = {0};
    int err = target_find(&target, arguments.operands[0], NULL);
    if (!err)
        err = target_open(&target, HEAP_RDONLY);
    if (!err) {
        (void)heap_flush(target.heap); /* if it fails, what is in place can still be drawn */
        err = picture_take(&picture, target.heap, svg ? MOST_COLUMNS : text_columns(),
                           svg ? SVG_ROWS : TEXT_ROWS);
    }
    if (!err && svg)
        picture_print_svg(&picture);
    else if (!err)
        print_text(&picture, wants_colour(arguments.flags));
    free(picture.cells);
    return target_close(&target, err);
}
