/* The commands of nvheap. Each takes its own name as argv[0], parses its options with getopt_long,
 * answers --help, and returns the exit status. */
#ifndef CLI_COMMANDS_H
#define CLI_COMMANDS_H

#include <stdlib.h>

/* Beside EXIT_SUCCESS and EXIT_FAILURE: the command line is wrong. */
#define EXIT_USAGE 2

int command_mount(int argc, char **argv);
int command_umount(int argc, char **argv);
int command_ls(int argc, char **argv);
int command_stat(int argc, char **argv);
int command_info(int argc, char **argv);
int command_map(int argc, char **argv);
int command_snapshot(int argc, char **argv);
int command_export(int argc, char **argv);
int command_import(int argc, char **argv);
int command_create(int argc, char **argv);
int command_protect(int argc, char **argv);
int command_unprotect(int argc, char **argv);
int command_commit(int argc, char **argv);
int command_seal(int argc, char **argv);
int command_unseal(int argc, char **argv);

/* The whole program when mount(8) or umount(8) runs it, with their conventions. */
int command_mount_helper(int argc, char **argv);
int command_umount_helper(int argc, char **argv);

#endif
