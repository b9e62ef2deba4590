/*
 * The database of invitations and paired devices, in the state folder. Each call opens it under a lock that
 * is shared with other processes, so each blocks. They return 0, or a negative errno with *why.
 */
#pragma once

#include <glib.h>

#include "common/tunnel/invitation.h"

#define INVITATION_ADVICE "get a new invitation from 'stagefs-pump invite' on the desktop"

enum { DEVICE_NAME_MAX = 63 };

struct paired_device {
	char name[DEVICE_NAME_MAX + 1];
	uint8_t key[PUBLIC_KEY_SIZE];
	int64_t paired, seen, revoked; /* wall times; `revoked` is 0 if it is not revoked */
};

/* The number by which the pump knows the device with this key. */
uint64_t pairing_device_id(const uint8_t *key);

/* Keeps letters, digits and ".-_", so that a name is safe in a file name and on a terminal. */
void device_name_sanitize(const char *wanted_name, char name[DEVICE_NAME_MAX + 1]);

/* Creates a random token that is valid until the wall time `expires`. Only its hash is stored. */
int pairing_invite(const char *state, int64_t expires, uint8_t token[TOKEN_SIZE], char **why);

/*
 * Admits a device whose key is paired, or pairs it if `token` (which may be NULL) is valid and unused. A new
 * device gets a unique name based on `wanted_name`. Fails with -EKEYREJECTED if the device is refused.
 */
int pairing_admit(const char *state, const uint8_t *key, const uint8_t *token, const char *wanted_name,
		  int64_t now, struct paired_device *device, char **why);

/* Sets *devices to an array of struct paired_device, sorted by name. */
int pairing_devices(const char *state, GArray **devices, char **why);
int pairing_revoke(const char *state, const char *name, int64_t now, struct paired_device *device,
		   char **why);

/* Where `serve` listens, or last listened: the default for `invite`. *address is NULL if it never ran. */
int pairing_set_address(const char *state, const char *address, char **why);
int pairing_address(const char *state, char **address, char **why);
