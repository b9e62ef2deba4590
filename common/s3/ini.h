/* Reads the INI dialect of ~/.aws/config and ~/.aws/credentials, and forgives the usual slips in it. */
#pragma once

#include <glib.h>

/*
 * Returns a table of sections by their titles, with single spaces between words. A section is a table of
 * values by lower-case name, and has no empty values. A name that is indented under "s3 =" becomes
 * "s3.NAME". Lines that make no sense are skipped, since other tools keep their own things in these files.
 */
GHashTable *s3_ini_parse(char *const *lines);

/* Finds a section; in another letter case if none matches exactly. Returns NULL if there is none. */
GHashTable *s3_ini_section(GHashTable *sections, const char *title);
