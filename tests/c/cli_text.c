/* Puts each argument through one of the CLI's text helpers, and prints a line for it. */
#include <inttypes.h>

#include "cli/json.h"
#include "cli/size.h"
#include "cli/terminal.h"
#include "tests/c/check.h"

static void convert(const char *helper, const char *text)
{
    if (strcmp(helper, "parse") == 0) {
        uint64_t size = 0;
        int err = size_parse(text, &size);
        if (err)
            fputs(strerrorname_np(-err), stdout);
        else
            printf("%" PRIu64, size);
    } else if (strcmp(helper, "format") == 0) {
        fputs(SIZE_TEXT(strtoull(text, NULL, 10)), stdout);
    } else {
        print_quoted(stdout, text);
    }
    putchar('\n');
}

int main(int argc, char **argv)
{
    CHECK(argc >= 2);
    if (strcmp(argv[1], "json") != 0) {
        for (int i = 2; i < argc; i++)
            convert(argv[1], argv[i]);
        return 0;
    }

    struct json json = {.stream = stdout};
    json_begin_array(&json, NULL);
    for (int i = 2; i < argc; i++) {
        json_begin_object(&json, NULL);
        json_string(&json, "text", argv[i]);
        json_end_object(&json);
    }
    json_end_array(&json);
    return 0;
}
