/* Writes the daemon's log. Clients choose the names in it and can repeat a failure at will, so
 * lines are stripped of control characters and rationed. */
#include "fs/log.h"

#include <fuse_log.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <syslog.h>
#include <time.h>

#define LINES_PER_SECOND 10

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static bool to_syslog;
static time_t this_second;
static unsigned lines_this_second;

void log_use_syslog(void)
{
    pthread_mutex_lock(&mutex);
    openlog("nvheap", LOG_PID, LOG_DAEMON);
    to_syslog = true;
    pthread_mutex_unlock(&mutex);
}

__attribute__((format(printf, 2, 0))) static void log_line(enum fuse_log_level level,
                                                           const char *format, va_list arguments)
{
    char line[1024];
    if (level > FUSE_LOG_WARNING || vsnprintf(line, sizeof line, format, arguments) <= 0)
        return;
    size_t length = strlen(line);
    if (line[length - 1] == '\n')
        line[--length] = '\0';
    for (size_t i = 0; i < length; i++)
        if ((unsigned char)line[i] < ' ' || line[i] == 0x7f)
            line[i] = '?';

    pthread_mutex_lock(&mutex);
    time_t now = time(NULL);
    if (now != this_second) {
        this_second = now;
        lines_this_second = 0;
    }
    if (lines_this_second++ < LINES_PER_SECOND) {
        if (to_syslog)
            syslog(LOG_ERR, "%s", line);
        else
            fprintf(stderr, "nvheap: %s\n", line);
    }
    pthread_mutex_unlock(&mutex);
}

void log_problem(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    log_line(FUSE_LOG_ERR, format, arguments);
    va_end(arguments);
}

void log_capture_libfuse(void)
{
    fuse_set_log_func(log_line);
}
