# The FUSE daemon.

add_library(nvh_fs STATIC
    acl.c atomic.c attributes.c coherence.c counters.c daemon.c direct.c files.c groups.c guard.c
    ioctl.c ioctl_decode.c keeper.c listing.c log.c merge.c names.c nodes.c opening.c options.c
    protection.c reply.c splice.c twins.c workers.c)
target_compile_definitions(nvh_fs PRIVATE FUSE_USE_VERSION=312)
target_link_libraries(nvh_fs PUBLIC nvh_internal PRIVATE PkgConfig::FUSE3)
