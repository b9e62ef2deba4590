/* Validates and normalizes a surrogate's URL, from the user or from mDNS. */
#pragma once

/*
 * Sets *url to the canonical form of `text`, with no final slash and no user part. The user part is an
 * access token, and goes to *token (NULL if there is none). The caller frees both. Returns 0, or -EINVAL
 * with *why, which never quotes a token.
 */
int surrogate_url_parse(const char *text, char **url, char **token, char **why);
