/* What becomes of the mount options that come from sshfs, ssh, FUSE and mount(8). */
#pragma once

#include <stdbool.h>

/* Each takes one option of -o, as "key" or "key=value", in any letter case. */

/* Whether it changes nothing here: it is always in effect, or tunes something that stagefs does not have. */
bool option_is_moot(const char *option);

/* Why it is refused and what to use instead, or NULL. */
const char *option_refusal(const char *option);

/* Whether ssh_config(5) has it. */
bool option_is_for_ssh(const char *option);

/* Whether it ends a list such as exclude=a,b, and is not one more item. Here letter case counts. */
bool option_ends_list(const char *option);
