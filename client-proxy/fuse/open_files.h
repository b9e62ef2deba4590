/*
 * Finds out whether a close was the last one on a file. FUSE's FLUSH does not say, and RELEASE comes only
 * after close has returned. So this reads the descriptors of the opening process in /proc.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/*
 * True if neither the thread's process nor any descendant has a descriptor with this inode number. False if
 * one has, or if that cannot be found out quickly.
 */
bool process_tree_has_closed(int thread, uint64_t ino);
