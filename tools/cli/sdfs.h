/* sdfs.h: the subcommands of sdfs. Each takes its own arguments and returns the exit status. */
#pragma once

int subcommand_create(int argc, char **argv);
int subcommand_add(int argc, char **argv);
int subcommand_remove(int argc, char **argv);
int subcommand_replace(int argc, char **argv);
int subcommand_reshape(int argc, char **argv);
int subcommand_compact(int argc, char **argv);

int subcommand_mount(int argc, char **argv);
int subcommand_unmount(int argc, char **argv);
int subcommand_umount_helper(int argc, char **argv);

int subcommand_status(int argc, char **argv);
int subcommand_map(int argc, char **argv);
int subcommand_extract(int argc, char **argv);
