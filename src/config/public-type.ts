/** The config's type for programs that also read it. A key that gains a form must not break their reads. */
import type { Config as ConfigInput } from './schema/index.js';

type ItemOf<Value> = Value extends readonly (infer Item)[] ? Item : never;

/** By key, the forms that only `ConfigInput` has. For any other key, that is one item in place of a list. */
interface InputOnlyForms<Value> extends Record<KeysWithoutFalse, false | ItemOf<Value>> {
  admin: string;
  backend: object;
  balance: object;
  host: never;
  listen: never;
  tls: 'auto';
}

type KeysWithoutFalse =
  | 'allow'
  | 'basicAuth'
  | 'block'
  | 'cors'
  | 'headers'
  | 'keepAlive'
  | 'mirror'
  | 'rateLimit'
  | 'requestHeaders'
  | 'responseHeaders'
  | 'rewrite';

type FormsOf<Key, Value> = Key extends 'upstreams'
  ? readonly string[]
  : Exclude<Value, Key extends keyof InputOnlyForms<Value> ? InputOnlyForms<Value>[Key] : ItemOf<Value>>;

type Narrowed<Value> = Value extends readonly (infer Item)[]
  ? readonly Narrowed<Item>[]
  : Value extends object
    ? { [Key in keyof Value]: Narrowed<FormsOf<Key, Value[Key]>> }
    : Value;

/** A config that always has `routes`, and whose keys have fewer forms: `rateLimit`, for one, is always a list. */
export type Config = Narrowed<Omit<ConfigInput, 'routes'> & Required<Pick<ConfigInput, 'routes'>>>;
