/* sdfs.h: the subcommands of sdfs. Each takes its own arguments and returns the exit status. */
#pragma once

int run_create(int argc, char **argv);
int run_add(int argc, char **argv);
int run_remove(int argc, char **argv);
int run_replace(int argc, char **argv);
int run_reshape(int argc, char **argv);
int run_compact(int argc, char **argv);

int run_mount(int argc, char **argv);
int run_unmount(int argc, char **argv);
int run_umount_helper(int argc, char **argv);

int run_status(int argc, char **argv);
int run_map(int argc, char **argv);
int run_extract(int argc, char **argv);
