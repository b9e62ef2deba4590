/* What the kernel holds: a count for every inode that it knows, and a record for the few in use. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

struct inodes;

/* Lives from inodes_use until the kernel forgets the inode, or inodes_tidy finds it all zero. */
struct inode {
	uint64_t ino;
	unsigned opens;
	unsigned purges; /* of the kernel's pages, under way */
	uint64_t shown;	 /* while it is open, the size that the kernel has been given */
	int64_t touched; /* a folder's mtime, which holds even if the change behind it is cancelled */
	uint64_t held;	 /* the id under which the pump keeps it readable, though it has no name */
	bool reread;	 /* since the last purge was queued, the kernel was made to repeat a read */
	bool unlinked;	 /* this laptop removed its last name */
	bool forced;	 /* this laptop took away its write permission, which binds no open file, nor root */
};

struct inodes *inodes_new(void);
void inodes_free(struct inodes *inodes);

/* The kernel's lookup count. inodes_forget returns whether it has reached zero. */
void inodes_remember(struct inodes *inodes, uint64_t ino);
bool inodes_forget(struct inodes *inodes, uint64_t ino, uint64_t count);
bool inodes_is_known(const struct inodes *inodes, uint64_t ino);

/* Notes that the kernel may hold pages of a known file. */
void inodes_mark_paged(struct inodes *inodes, uint64_t ino);

/* Returns the inos of those files, as uint64_t. */
GArray *inodes_paged(const struct inodes *inodes);

/*
 * The kernel pads a file's last page with zeroes, and an open file would read those as content if it grew
 * before that page is dropped. True while `size` has to be kept from the kernel for that reason.
 */
bool inodes_hide_size(const struct inodes *inodes, uint64_t ino, uint64_t size);

/* Notes a size that the kernel knows of because it has made the file that long itself. */
void inodes_extend(struct inodes *inodes, uint64_t ino, uint64_t size);

struct inode *inodes_find(const struct inodes *inodes, uint64_t ino); /* or NULL */
struct inode *inodes_use(struct inodes *inodes, uint64_t ino);
void inodes_tidy(struct inodes *inodes, struct inode *inode);
GList *inodes_in_use(const struct inodes *inodes); /* free it with g_list_free */
