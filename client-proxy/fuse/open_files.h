/* FUSE does not say which close is the last, so this looks at a process's descriptors in /proc. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/*
 * True if neither the thread's process nor any below it has a descriptor on a file with this inode number.
 * False where that cannot be found out quickly.
 */
bool process_tree_has_closed(int thread, uint64_t ino);
