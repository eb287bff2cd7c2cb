import { X509Certificate } from 'node:crypto';
import { createSecureContext, type SecureContextOptions } from 'node:tls';
import { errorCode, errorMessage } from '../../system/errors.js';
import { defaulted, type Output, object, optional, refined, required } from '../field.js';
import { Invalid } from '../problems.js';
import { shared } from '../shared.js';
import { fileText, flag, httpUrl, matching, path } from '../values.js';

const certificates = refined(fileText, (pem) => {
  try {
    new X509Certificate(pem);
  } catch {
    throw new Invalid('the file holds no certificate in PEM form');
  }
  return pem;
});

export function usable<Options extends SecureContextOptions>(options: Options): Options {
  try {
    createSecureContext(options);
  } catch (error) {
    if (errorCode(error)?.includes('KEY_VALUES_MISMATCH')) throw new Invalid('the key does not match the certificate');
    throw new Invalid(`cannot use the key, which must be PEM with no passphrase: ${errorMessage(error)}`);
  }
  return options;
}

export const serverCertificate = refined(
  object({
    cert: required(certificates, 'PEM file with the certificate and its chain.'),
    key: required(fileText, 'PEM file with the private key.'),
  }),
  usable,
);

export const clientCerts = object({
  ca: required(certificates, "PEM file with the authorities that sign clients' certificates."),
  required: defaulted(flag, true, 'Close the connection of a client that has no valid certificate.'),
});

export const acme = object({
  email: optional(matching('an email address', /^[^\s@,?]+@[^\s@,?]+$/), 'Where the authority can reach you.'),
  directory: defaulted(httpUrl, 'https://acme-v02.api.letsencrypt.org/directory', "The authority's directory URL."),
  ca: optional(certificates, "PEM file with the authorities to trust for `directory`, in place of Node's own."),
  storage: defaulted(path, './certificates', 'The folder for keys and certificates. Replicas may share it.'),
});

export type AcmeSettings = Output<typeof acme>;

/** The keys that every outgoing TLS connection takes. */
export const clientTls = {
  ca: optional(certificates, "PEM file with the authorities to trust in place of Node's own."),
  cert: optional(certificates, 'PEM file with a client certificate.'),
  key: optional(fileText, "PEM file with the client certificate's key."),
};

export function certificateWithKey(has: (key: 'cert' | 'key') => boolean): string | undefined {
  return has('cert') === has('key') ? undefined : '"cert" and "key" go together';
}

export const serverName = optional(
  matching('a host name', /^[\w.-]+$/),
  "The name to ask for and verify. Unset, it is the URL's.",
);

/** `clientTls` with `serverName`, which the OTLP exporters do not take. */
export const namedClientTls = shared(refined(object({ ...clientTls, serverName }, certificateWithKey), usable));
