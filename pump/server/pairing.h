/*
 * Invitations and paired devices, in the state folder. Each call blocks, and takes its turn with the other
 * processes that use that folder. All fail with a negative errno and *why.
 */
#pragma once

#include <glib.h>

#include "common/tunnel/invitation.h"

#define INVITATION_ADVICE "get a new invitation from 'stagefs-pump invite' on the desktop"

enum { DEVICE_NAME_MAX = 63 };

struct paired_device {
	char name[DEVICE_NAME_MAX + 1];
	uint8_t key[PUBLIC_KEY_SIZE];
	int64_t paired, seen, revoked; /* wall times; `revoked` is 0 unless it is */
};

/* Keeps letters, digits and ".-_", so that a name is safe in a file name and on a terminal. */
void device_name_sanitize(const char *wanted_name, char name[DEVICE_NAME_MAX + 1]);

/* Draws a token. Only its hash is stored. */
int pairing_invite(const char *state, int64_t expires, uint8_t token[TOKEN_SIZE], char **why);

/*
 * Lets in a paired key, or pairs it by an unused token (which may be NULL), under a name like `wish` that
 * no other device has. Fails with -EKEYREJECTED if the device is not welcome.
 */
int pairing_admit(const char *state, const uint8_t *key, const uint8_t *token, const char *wanted_name,
		  int64_t now, struct paired_device *device, char **why);

int pairing_devices(const char *state, GArray **devices, char **why); /* struct device, by name */
int pairing_revoke(const char *state, const char *name, int64_t now, struct paired_device *device,
		   char **why);

/* Where `serve` listens, or last listened, for `invite` to go by. *address is NULL if it never ran. */
int pairing_set_address(const char *state, const char *address, char **why);
int pairing_address(const char *state, char **address, char **why);
