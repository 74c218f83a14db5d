/* The daemon's log: stderr, or syslog once it is in the background. */
#ifndef FS_LOG_H
#define FS_LOG_H

void log_use_syslog(void);

/* Logs a line, unless many have been logged in this second. */
void log_problem(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Sends libfuse's messages here too. */
void log_capture_libfuse(void);

#endif
