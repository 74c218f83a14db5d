# The manual. The commands' pages are written here, and the API's are made from the headers.

install(FILES nvheap.1 DESTINATION ${CMAKE_INSTALL_MANDIR}/man1 COMPONENT tools)
install(FILES mount.nvheap.8 nvheap-fsck.8 DESTINATION ${CMAKE_INSTALL_MANDIR}/man8
        COMPONENT tools)
install(FILES libnvheap-malloc.7 DESTINATION ${CMAKE_INSTALL_MANDIR}/man7 COMPONENT malloc)

function(install_aliases page)
    foreach(name ${ARGN})
        file(CONFIGURE OUTPUT ${name}.8 CONTENT ".so man8/${page}.8\n")
        install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${name}.8
                DESTINATION ${CMAKE_INSTALL_MANDIR}/man8 COMPONENT tools)
    endforeach()
endfunction()
install_aliases(mount.nvheap mount.fuse.nvheap umount.fuse.nvheap nvheap@.service)
install_aliases(nvheap-fsck fsck.nvheap fsck.fuse.nvheap)

# Every POSIX system has an awk.
find_program(AWK NAMES awk mawk gawk REQUIRED)
file(GLOB_RECURSE headers CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/include/*.h)
set(api ${CMAKE_CURRENT_BINARY_DIR}/man3)
add_custom_command(
    OUTPUT ${api}/nvheap.3
    COMMAND ${CMAKE_COMMAND} -E rm -rf ${api}
    COMMAND ${CMAKE_COMMAND} -E make_directory ${api}
    COMMAND ${AWK} -v output=${api} -v version=${PROJECT_VERSION} -v date=2026-12-21
            -f ${CMAKE_CURRENT_SOURCE_DIR}/api.awk ${headers}
    DEPENDS api.awk ${headers}
    VERBATIM)
add_custom_target(manual ALL DEPENDS ${api}/nvheap.3)
install(DIRECTORY ${api} TYPE MAN COMPONENT headers)
