/* An append-only log of records in a named object, for a program's own use. Part of nvheap.h.
 *
 * An append costs one fence or sync, and is whole or absent after a crash. A log is open in one
 * place at a time. Any thread may use it, but a forked child can only close it.
 *
 * An open log outlasts its name. But one that was copied in through the mount may be mappable, and
 * that must be closed before the same handle removes it. */
#include <nvheap.h>

#ifndef NVHEAP_LOG_H
#define NVHEAP_LOG_H

#ifdef __cplusplus
extern "C" {
#endif

typedef struct nvh_log nvh_log;

#define NVH_LOG_RECORD_MAX (1U << 30)

/* `end` is the position just after the record. Positions only grow. */
typedef int nvh_log_visitor(const void *record, size_t size, uint64_t end, void *arg);

/* Opens a log, dropping a torn last record. With NVH_CREATE, makes one with room for `capacity`
 * bytes if the name is free. A record takes its size * 64 / 63, rounded up to 8 bytes, and 8 more.
 * -ENOENT; -EBUSY if it is open; -EINVAL if the object is not a log, or for NVH_CREATE with a
 * capacity of 0; -EPERM if it is sealed and mappable, unless the heap is open read-only. */
NVH_API int nvh_log_open(nvh_heap *heap, const char *name, size_t capacity, unsigned flags,
                         nvh_log **log);

/* Before nvh_close. A background truncation first gets through all records, and its failure is
 * returned. The handle is gone whatever the result. */
NVH_API int nvh_log_close(nvh_log *log);

/* Appends durably. `end` may be NULL. If the log is full it waits for a background truncation, or
 * else gives -ENOBUFS. -EMSGSIZE if the record could never fit. */
NVH_API int nvh_log_append(nvh_log *log, const void *record, size_t size, uint64_t *end);

/* Visits the records, oldest first, until `visit` returns other than 0, which is returned. `visit`
 * may append and truncate. */
NVH_API int nvh_log_read(nvh_log *log, nvh_log_visitor *visit, void *arg);

#define NVH_LOG_ALL UINT64_MAX

/* Durably drops the records before a position. -EINVAL unless it is NVH_LOG_ALL, the end of a
 * record, or dropped already. */
NVH_API int nvh_log_truncate(nvh_log *log, uint64_t end);

/* Starts a thread that gives each record to `consume` and then drops it, many at a time. After a
 * crash a record may be given again. If `consume` returns other than 0 the thread stops, keeping
 * that record, and appends give that value. `consume` must not append. -EBUSY if there is such a
 * thread. */
NVH_API int nvh_log_truncate_in_background(nvh_log *log, nvh_log_visitor *consume, void *arg);

#ifdef __cplusplus
}
#endif

#endif
