/* Prints a picture of a heap as SVG. */
#include <stdio.h>
#include <string.h>

#include "cli/picture.h"
#include "cli/size.h"
#include "cli/terminal.h"

#define GRID_LEFT 84U
#define GRID_TOP 96U
#define GRID_WIDTH 768U
#define MARGIN 16U
#define LABEL_HEIGHT 16U
#define TITLE_CHARACTERS 88U

/* Less than half in use, and more. */
static const char *const colours[PAINT_COUNT][2] = {
    [PAINT_SMALL] = {"#9ecae9", "#1f6fb2"},       [PAINT_LARGE] = {"#a3dcc3", "#128a62"},
    [PAINT_HUGE] = {"#f6d699", "#dd9612"},        [PAINT_RECORDS] = {"#d3bfe3", "#7d52a1"},
    [PAINT_FREE_BLOCKS] = {"#dcdcdc", "#dcdcdc"}, [PAINT_FREE_CHUNKS] = {"#f6f6f6", "#f6f6f6"},
    [PAINT_DAMAGED] = {"#d7191c", "#d7191c"}};

/* A long path keeps its end. What XML cannot hold becomes a question mark. */
static void print_path(const char *path)
{
    if (strlen(path) > TITLE_CHARACTERS) {
        path += strlen(path) - TITLE_CHARACTERS;
        fputs("...", stdout);
    }
    while (*path) {
        uint32_t character = 0;
        size_t length = utf8_decode(path, &character);
        if (!length || character < ' ' || character == 0xfffe || character == 0xffff)
            putchar('?');
        else if (character == '&' || character == '<' || character == '>')
            printf("&#%u;", (unsigned)character);
        else
            fwrite(path, 1, length, stdout);
        path += length ? length : 1;
    }
}

static void print_box(unsigned x, unsigned y, unsigned width, unsigned height, const char *colour)
{
    printf("<rect x=\"%u\" y=\"%u\" width=\"%u\" height=\"%u\" fill=\"%s\"/>\n", x, y, width,
           height, colour);
}

static void print_legend(void)
{
    unsigned y = GRID_TOP - 28;
    for (enum paint paint = 0; paint < PAINT_COUNT; paint++) {
        unsigned x = GRID_LEFT + paint * (GRID_WIDTH / PAINT_COUNT);
        print_box(x, y, 10, 14, colours[paint][true]);
        print_box(x + 10, y, 10, 14, colours[paint][false]);
        printf("<text x=\"%u\" y=\"%u\">%s</text>\n", x + 26, y + 11, paint_names[paint]);
    }
}

static const char *colour_at(const struct picture *picture, uint32_t index)
{
    return colours[picture->cells[index].paint][picture->cells[index].full];
}

static void print_row(const struct picture *picture, uint32_t row, unsigned height)
{
    uint32_t first = row * picture->columns;
    uint32_t stop = smaller(first + picture->columns, picture->count);
    unsigned width = GRID_WIDTH / picture->columns;
    unsigned y = GRID_TOP + row * height;
    if (row % (LABEL_HEIGHT / height) == 0)
        printf("<text x=\"%u\" y=\"%u\" text-anchor=\"end\">%s</text>\n", GRID_LEFT - 8, y + 11,
               SIZE_TEXT(first * picture->cell_size));
    for (uint32_t start = first, end; start < stop; start = end) {
        const char *colour = colour_at(picture, start);
        for (end = start + 1; end < stop && strcmp(colour_at(picture, end), colour) == 0;)
            end++;
        print_box(GRID_LEFT + (start - first) * width, y, (end - start) * width,
                  height - height / 8, colour);
    }
}

void picture_print_svg(const struct picture *picture)
{
    unsigned row_height = picture->rows <= 64 ? LABEL_HEIGHT : picture->rows <= 128 ? 8 : 4;
    unsigned width = GRID_LEFT + GRID_WIDTH + MARGIN;
    unsigned height = GRID_TOP + picture->rows * row_height + MARGIN;
    printf("<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%u\" height=\"%u\" "
           "viewBox=\"0 0 %u %u\" font-family=\"sans-serif\" font-size=\"12\" fill=\"#222\" "
           "shape-rendering=\"crispEdges\">\n",
           width, height, width, height);
    print_box(0, 0, width, height, "#ffffff");
    printf("<text x=\"%u\" y=\"28\" font-size=\"15\" font-weight=\"bold\">", GRID_LEFT);
    print_path(picture->path);
    printf("</text>\n<text x=\"%u\" y=\"50\">", GRID_LEFT);
    picture_print_scale(picture);
    puts(", and pale if less than half of it is in use</text>");
    print_legend();
    for (uint32_t row = 0; row < picture->rows; row++)
        print_row(picture, row, row_height);
    puts("</svg>");
}
