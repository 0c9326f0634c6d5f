//! AES, in the modes of OpenSSL.

use aes::cipher::block_padding::Pkcs7;
use aes::cipher::consts::{U12, U16};
use aes::cipher::{
    AsyncStreamCipher, BlockCipher, BlockDecrypt, BlockDecryptMut, BlockEncrypt, BlockEncryptMut,
    BlockSizeUser, KeyInit, KeyIvInit, StreamCipher,
};
use aes::{Aes128, Aes192, Aes256};
use aes_gcm::AesGcm;
use aes_gcm::aead::{Aead, Payload};
use hothouse_core::{DataType, Error, Result, bail, err};
use hothouse_functions::columns::StringsBuilder;
use hothouse_functions::{Call, Cost, Function, Kernel, TypedExpr};

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new(
        "encrypt",
        (3, 5),
        "Bytes under AES: a mode, the text, a key, and maybe an IV and data to authenticate.",
        bind,
    ),
    Function::new("decrypt", (3, 5), "The text that was.", bind),
    Function::new("tryDecrypt", (3, 5), "The same, or NULL if it cannot be had.", bind),
    Function::new(
        "aes_encrypt_mysql",
        (3, 4),
        "`encrypt`, with a longer key or IV taken as MySQL does.",
        bind,
    ),
    Function::new("aes_decrypt_mysql", (3, 4), "The text that was.", bind),
];

const BLOCK: usize = 16;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Ecb,
    Cbc,
    Cfb8,
    Cfb128,
    Ofb,
    Ctr,
    Gcm,
}

#[derive(Clone, Copy)]
struct Cipher {
    mode: Mode,
    key_bytes: usize,
    encrypts: bool,
    is_mysql: bool,
}

fn bind(call: &Call) -> Result<TypedExpr> {
    (1..call.count()).try_for_each(|index| call.expect_string(index).map(drop))?;
    let (name, is_lenient) = (call.constant_string(0)?, call.name == "tryDecrypt");
    let result = DataType::String.nullable_if(is_lenient);
    if call.only_types_matter() {
        return TypedExpr::default_of(result);
    }
    let cipher = Cipher::named(&name, call.name)
        .ok_or_else(|| err!(BadArguments, "Function {} has no mode {name}", call.name))?;
    let most = match cipher.mode {
        Mode::Gcm => 5,
        Mode::Ecb if !cipher.is_mysql => 3,
        _ => 4,
    };
    if call.count() > most {
        bail!(BadArguments, "The mode {name} does not take that many arguments");
    }
    let kernel = Kernel::new(result, move |input| {
        let columns =
            (1..input.columns().len()).map(|index| input.strings(index)).collect::<Result<Vec<_>>>()?;
        let mut out = StringsBuilder::with_capacity(input.rows());
        for row in 0..input.rows() {
            let [text, key, iv, extra] =
                std::array::from_fn(|index| columns.get(index).map_or(&[][..], |own| own.get(row)));
            match cipher.run(text, key, iv, extra)? {
                Some(bytes) => out.push(&bytes)?,
                None if is_lenient => out.push_null(),
                None => bail!(
                    OpensslError,
                    "Cannot decrypt: the data is damaged, or the key or the IV is another"
                ),
            }
        }
        Ok(out.finish())
    });
    call.apply(kernel.costing(Cost::Fallible), call.arguments.clone())
}

impl Cipher {
    fn named(name: &str, function: &str) -> Option<Self> {
        let (bits, mode) = name.strip_prefix("aes-")?.split_once('-')?;
        let is_mysql = function.ends_with("mysql");
        let mode = match mode {
            "ecb" => Mode::Ecb,
            "cbc" => Mode::Cbc,
            "cfb8" => Mode::Cfb8,
            "cfb128" | "cfb" => Mode::Cfb128,
            "ofb" => Mode::Ofb,
            "ctr" if !is_mysql => Mode::Ctr,
            "gcm" if !is_mysql => Mode::Gcm,
            _ => return None,
        };
        let key_bytes = bits.parse::<usize>().ok().filter(|bits| [128, 192, 256].contains(bits))? / 8;
        Some(Self { mode, key_bytes, encrypts: function.contains("encrypt"), is_mysql })
    }

    /// `None` if the bytes are no message under this key.
    fn run(self, text: &[u8], given_key: &[u8], iv: &[u8], extra: &[u8]) -> Result<Option<Vec<u8>>> {
        let fits = |length: usize, wanted: usize| length == wanted || (self.is_mysql && length > wanted);
        if !fits(given_key.len(), self.key_bytes) {
            bail!(BadArguments, "The key has {} bytes, and not {}", given_key.len(), self.key_bytes);
        }
        let mut key = vec![0; self.key_bytes];
        given_key.iter().enumerate().for_each(|(position, byte)| key[position % self.key_bytes] ^= byte);
        let iv = match (self.mode, iv.len()) {
            (Mode::Gcm, 12 | 16) => iv,
            (Mode::Gcm, 1..) => return Err(Error::unsupported("In GCM, an IV of other than 12 or 16 bytes")),
            (Mode::Ecb, _) => iv,
            (mode, 0) if mode != Mode::Gcm => &[0; BLOCK],
            (_, length) if fits(length, BLOCK) => &iv[..BLOCK],
            (_, length) => bail!(
                BadArguments,
                "The IV has {length} bytes, and not {}",
                if length == 0 { 12 } else { BLOCK }
            ),
        };
        Ok(match self.key_bytes {
            _ if text.is_empty() && !self.encrypts => Some(Vec::new()),
            16 => self.apply::<Aes128>(text, &key, iv, extra),
            24 => self.apply::<Aes192>(text, &key, iv, extra),
            _ => self.apply::<Aes256>(text, &key, iv, extra),
        })
    }

    fn apply<C>(self, text: &[u8], key: &[u8], iv: &[u8], aad: &[u8]) -> Option<Vec<u8>>
    where
        C: BlockCipher + BlockSizeUser<BlockSize = U16> + BlockEncrypt + BlockDecrypt + KeyInit,
    {
        fn open<T: KeyIvInit>(key: &[u8], iv: &[u8]) -> Option<T> {
            T::new_from_slices(key, iv).ok()
        }
        fn sealed<T: Aead + KeyInit>(
            encrypts: bool,
            key: &[u8],
            iv: &[u8],
            payload: Payload,
        ) -> Option<Vec<u8>> {
            let cipher = T::new_from_slice(key).ok()?;
            if encrypts { cipher.encrypt(iv.into(), payload) } else { cipher.decrypt(iv.into(), payload) }
                .ok()
        }
        let (mut bytes, payload) = (text.to_vec(), Payload { msg: text, aad });
        match (self.mode, self.encrypts) {
            (Mode::Ecb, true) => return Some(C::new_from_slice(key).ok()?.encrypt_padded_vec::<Pkcs7>(text)),
            (Mode::Ecb, false) => return C::new_from_slice(key).ok()?.decrypt_padded_vec::<Pkcs7>(text).ok(),
            (Mode::Cbc, true) => {
                return Some(open::<cbc::Encryptor<C>>(key, iv)?.encrypt_padded_vec_mut::<Pkcs7>(text));
            }
            (Mode::Cbc, false) => {
                return open::<cbc::Decryptor<C>>(key, iv)?.decrypt_padded_vec_mut::<Pkcs7>(text).ok();
            }
            (Mode::Gcm, encrypts) if iv.len() == 12 => {
                return sealed::<AesGcm<C, U12>>(encrypts, key, iv, payload);
            }
            (Mode::Gcm, encrypts) => return sealed::<AesGcm<C, U16>>(encrypts, key, iv, payload),
            (Mode::Cfb8, true) => open::<cfb8::Encryptor<C>>(key, iv)?.encrypt(&mut bytes),
            (Mode::Cfb8, false) => open::<cfb8::Decryptor<C>>(key, iv)?.decrypt(&mut bytes),
            (Mode::Cfb128, true) => open::<cfb_mode::Encryptor<C>>(key, iv)?.encrypt(&mut bytes),
            (Mode::Cfb128, false) => open::<cfb_mode::Decryptor<C>>(key, iv)?.decrypt(&mut bytes),
            (Mode::Ofb, _) => open::<ofb::Ofb<C>>(key, iv)?.apply_keystream(&mut bytes),
            (Mode::Ctr, _) => open::<ctr::Ctr128BE<C>>(key, iv)?.apply_keystream(&mut bytes),
        }
        Some(bytes)
    }
}
