/* usage: subjects --list | SUBJECT HEAP
 *
 * Takes a subject through its versions, in sessions, while one call fails. It prints the error, and
 * tries again on the same handle, or on a new one if that has stopped. Each session must find what
 * was acknowledged, and fsck must find nothing between them. The last session removes it all. */
#include "tests/c/fsck_support.h"
#include "tests/workload/faults.h"
#include "tests/workload/subject.h"

enum { SESSIONS = 2, VERSIONS_EACH = 4 };

static const struct subject *const subjects[] = {
    &transactions_subject, &map_subject,      &tree_subject,       &safe_subject,
    &log_subject,          &counters_subject, &protection_subject,
};

static const struct subject *subject;
static const char *path;
static uint64_t version;
static bool has_failed;

static void print_error(int err, const char *stage)
{
    CHECK(err < 0 && *nvh_errmsg());
    printf("%s while %s: %s\n", strerrorname_np(-err), stage, nvh_errmsg());
    error_set("%s", ""); /* so that the next error must bring its own */
    has_failed = true;
}

/* Opening has a workload of its own. */
static void open_session(void)
{
    faults_suspended = true;
    CHECK_OK(nvh_open(path, NVH_CREATE, &heap));
    faults_suspended = false;
}

static void close_session(bool stopped)
{
    int err = subject->close ? subject->close() : 0;
    if (err)
        print_error(err, "closing the subject");
    err = nvh_close(heap);
    if (err)
        print_error(err, "closing");
    CHECK(err || !stopped);

    faults_suspended = true;
    check_clean(path);
}

/* After an error. Returns whether it took a new handle. */
static bool recover(int err, const char *stage)
{
    if (has_failed)
        FAIL("one failure caused a second, while %s", stage);
    print_error(err, stage);
    bool stopped = nvh_sync(heap) != 0 || (subject->is_spent && subject->is_spent());
    if (stopped) {
        close_session(true);
        open_session();
        CHECK_OK(subject->open(heap));
    }
    return stopped;
}

static void open_subject(void)
{
    open_session();
    int err = subject->open(heap);
    if (err && !recover(err, "opening"))
        CHECK_OK(subject->open(heap));
}

static uint64_t read_version(void)
{
    uint64_t found;
    for (int err; (err = subject->read(&found));)
        recover(err, "reading");
    return found;
}

static void advance(void)
{
    version++;
    for (int err; (err = subject->advance(version));) {
        bool stopped = recover(err, "advancing");
        if (stopped && read_version() == version)
            break;
        CHECK_EQ(read_version(), version - 1);
    }
    for (int err; subject->finish && (err = subject->finish(version));)
        recover(err, "finishing");
}

static void run(void)
{
    for (int session = 0; session < SESSIONS; session++) {
        open_subject();
        for (int step = 0; step < VERSIONS_EACH; step++) {
            CHECK_EQ(read_version(), version);
            advance();
        }
        close_session(false);
    }
    open_subject();
    CHECK_EQ(read_version(), version);
    for (int err; (err = subject->clear());)
        recover(err, "clearing");
    close_session(false);
}

int main(int argc, char **argv)
{
    for (size_t i = 0; i < COUNT_OF(subjects); i++) {
        if (argc == 2 && strcmp(argv[1], "--list") == 0)
            puts(subjects[i]->name);
        else if (argc == 3 && strcmp(argv[1], subjects[i]->name) == 0)
            subject = subjects[i];
    }
    if (argc == 2 && strcmp(argv[1], "--list") == 0)
        return 0;
    CHECK(subject);
    path = argv[2];
    run();
    return 0;
}
