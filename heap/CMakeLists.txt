# Allocation, the log and sharing: everything below names.
add_library(nvh_heap OBJECT
    apply.c arena.c attach.c backing.c batch.c change.c checkpoint.c chunk.c create.c directory.c
    error.c files.c find.c flush.c format.c heap.c held.c huge.c lanes.c lease.c lock.c log.c map.c
    media.c notice.c open.c order.c overlay.c pins.c reclaim.c record.c refill.c replay.c shared.c
    slot.c space.c spares.c survey.c table_lock.c track.c tracker.c transient.c view.c window.c)
