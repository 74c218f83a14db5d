# What an installation holds. Every path in it is relative, so the prefix can be chosen at install
# time, or moved afterwards.
#
# Each component is a Debian package: see scripts/package.

install(TARGETS nvheap nvheap-fsck COMPONENT tools)
install(TARGETS nvheap_shared nvheap_static EXPORT nvheap
        LIBRARY COMPONENT library NAMELINK_COMPONENT headers
        ARCHIVE COMPONENT headers
        INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(DIRECTORY ${PROJECT_SOURCE_DIR}/include/ TYPE INCLUDE COMPONENT headers
        FILES_MATCHING PATTERN "*.h")
install(FILES ${PROJECT_SOURCE_DIR}/LICENSE TYPE DOC COMPONENT licence)

# The helpers of mount(8), umount(8) and fsck(8) are the tools under other names. Once a heap is
# mounted, its type is fuse.nvheap.
file(RELATIVE_PATH sbin_to_bin ${CMAKE_INSTALL_FULL_SBINDIR} ${CMAKE_INSTALL_FULL_BINDIR})
file(MAKE_DIRECTORY ${PROJECT_BINARY_DIR}/sbin)
function(install_helpers tool)
    foreach(name ${ARGN})
        file(CREATE_LINK ${sbin_to_bin}/${tool} ${PROJECT_BINARY_DIR}/sbin/${name} SYMBOLIC)
        install(FILES ${PROJECT_BINARY_DIR}/sbin/${name} TYPE SBIN COMPONENT tools)
    endforeach()
endfunction()
install_helpers(nvheap mount.nvheap mount.fuse.nvheap umount.fuse.nvheap)
install_helpers(nvheap-fsck fsck.nvheap fsck.fuse.nvheap)

install(FILES ${PROJECT_SOURCE_DIR}/packaging/nvheap@.service DESTINATION lib/systemd/system
        COMPONENT tools)
foreach(tool nvheap nvheap-fsck)
    install(FILES ${PROJECT_SOURCE_DIR}/packaging/completion.bash RENAME ${tool} COMPONENT tools
            DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
endforeach()

include(CMakePackageConfigHelpers)
set(package_directory ${CMAKE_INSTALL_LIBDIR}/cmake/nvheap)
install(EXPORT nvheap NAMESPACE nvheap:: FILE nvheapConfig.cmake DESTINATION ${package_directory}
        COMPONENT headers)
write_basic_package_version_file(nvheapConfigVersion.cmake COMPATIBILITY SameMajorVersion)
install(FILES ${PROJECT_BINARY_DIR}/nvheapConfigVersion.cmake DESTINATION ${package_directory}
        COMPONENT headers)

file(RELATIVE_PATH pc_to_prefix ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_PREFIX})
string(REGEX REPLACE "/$" "" pc_to_prefix ${pc_to_prefix})
file(RELATIVE_PATH prefix_to_lib ${CMAKE_INSTALL_PREFIX} ${CMAKE_INSTALL_FULL_LIBDIR})
file(RELATIVE_PATH prefix_to_include ${CMAKE_INSTALL_PREFIX} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(${PROJECT_SOURCE_DIR}/cmake/nvheap.pc.in nvheap.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/nvheap.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig
        COMPONENT headers)
