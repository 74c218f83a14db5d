# What an installation holds. Every path in it is relative, so the prefix can be chosen at install
# time, or moved afterwards.

install(TARGETS nvheap nvheap-fsck nvheap_shared nvheap_static)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/include/ TYPE INCLUDE FILES_MATCHING PATTERN "*.h")
install(FILES ${PROJECT_SOURCE_DIR}/LICENSE TYPE DOC)

# The helpers of mount(8) and fsck(8) are the tools under other names.
file(RELATIVE_PATH sbin_to_bin ${CMAKE_INSTALL_FULL_SBINDIR} ${CMAKE_INSTALL_FULL_BINDIR})
set(helpers ${PROJECT_BINARY_DIR}/sbin)
file(MAKE_DIRECTORY ${helpers})
file(CREATE_LINK ${sbin_to_bin}/nvheap ${helpers}/mount.nvheap SYMBOLIC)
file(CREATE_LINK ${sbin_to_bin}/nvheap-fsck ${helpers}/fsck.nvheap SYMBOLIC)
install(FILES ${helpers}/mount.nvheap ${helpers}/fsck.nvheap TYPE SBIN)

file(RELATIVE_PATH pc_to_prefix ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_PREFIX})
string(REGEX REPLACE "/$" "" pc_to_prefix ${pc_to_prefix})
file(RELATIVE_PATH prefix_to_lib ${CMAKE_INSTALL_PREFIX} ${CMAKE_INSTALL_FULL_LIBDIR})
file(RELATIVE_PATH prefix_to_include ${CMAKE_INSTALL_PREFIX} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(${PROJECT_SOURCE_DIR}/cmake/nvheap.pc.in nvheap.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/nvheap.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
